import { setTimeout as sleep } from 'node:timers/promises';
import { connect, waitFor } from '../support/index.js';
import { type Fault, repeatedly } from './fault.js';
import { DATABASE } from './ledger.js';
import { type Testbed, USERS } from './testbed.js';

function outage(name: string, how: 'stop' | 'crash'): Fault {
  return {
    name,
    kind: 'outage',
    strike({ testbed }) {
      const { primary } = testbed;
      // A shutdown waits for a connection whose startup packet is stalled, until that is healed.
      const stopped = testbed.stopPrimary(how);
      return () => stopped.then(() => testbed.resumeWith(primary, () => primary.start()));
    },
  };
}

/** Puts a new standby behind the spare host's address, and waits until every worker has seen it. */
export async function addStandby(testbed: Testbed) {
  const standby = await testbed.startPostgres(testbed.primary);
  const { relay } = testbed.hosts[1]!;
  relay.target = standby;
  relay.resume();
  const probes = `SELECT FROM pg_stat_activity
                  WHERE application_name = 'scrampool probe' AND query_start > backend_start + '0.5s'`;
  const seen = async () => (await standby.sql(probes)).length >= testbed.options.workers;
  await testbed.expect('the standby to be probed', seen);
  return standby;
}

function failover(name: string, ending: 'stop' | 'crash' | 'hang'): Fault {
  let standby: Testbed['primary'];
  return {
    name,
    kind: 'outage',
    suits: (variant) => variant.failover,
    async prepare({ testbed }) {
      standby = await addStandby(testbed);
    },
    async strike({ testbed }) {
      const { primary, host } = testbed;
      if (ending !== 'stop') {
        // As with synchronous replication, nothing is acknowledged that the standby lacks.
        host.relay.stall();
        for (const link of host.relay.links) host.harmed.add(link);
        const [{ lsn } = {}] = await primary.sql('SELECT pg_current_wal_flush_lsn()::text AS lsn');
        const replayed = 'SELECT WHERE pg_last_wal_replay_lsn() >= $1';
        await waitFor(async () => (await standby.sql(replayed, [lsn])).length);
      }
      const stopped = testbed.stopPrimary(ending === 'stop' ? 'stop' : 'crash').then(() => {
        if (ending !== 'hang') host.relay.refuse();
      });
      // A link that another fault resumes must find the primary gone.
      if (ending !== 'stop') {
        // Even a crash waits for connections whose startup packet is stalled.
        const stopSevering = repeatedly(50, () => {
          for (const { server } of host.relay.links) server.destroy();
        });
        await stopped.finally(stopSevering);
      }
      return async () => {
        await stopped;
        await primary.destroy();
        await testbed.resumeWith(standby, () => standby.promote());
      };
    },
    afterRecovery: ({ testbed }) => testbed.hosts[1]!.relay.refuse(),
  };
}

export const SERVER_FAULTS: readonly Fault[] = [
  {
    name: 'backends are killed',
    kind: 'disruptive',
    strike: ({ testbed, random }) =>
      repeatedly(150, () => {
        const sql = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                     WHERE usename <> 'postgres' AND pid % 3 = $1`;
        // It fails during an outage.
        return testbed.primary.sql(sql, [random.between(0, 2)], DATABASE).catch(() => {});
      }),
  },
  {
    name: 'a lock holds up the reads',
    kind: 'harmless',
    combinesWith: 'no outage',
    async strike({ testbed: { primary } }) {
      const locker = await connect(primary, { ...primary.superuser, database: DATABASE });
      // A reader behind a stalled link can keep the lock from being granted until the round ends.
      void locker.query('BEGIN; LOCK rates').catch(() => {});
      return () => locker.query('COMMIT').then(() => locker.end());
    },
  },
  {
    name: 'a password rotates',
    kind: 'disruptive',
    async strike({ testbed, random }) {
      const [user, password] = [random.pick(USERS), `rotated-${random.between(0, 1e9)}`];
      await testbed.primary.sql(`ALTER ROLE ${user} PASSWORD '${password}'`);
      testbed.passwords.set(user, password);
    },
  },
  {
    name: 'the lookup source goes down',
    kind: 'disruptive',
    combinesWith: 'no outage',
    async strike({ testbed: { primary } }) {
      const { user } = primary.lookup;
      await primary.sql(`ALTER ROLE ${user} NOLOGIN`);
      const sql = 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1';
      await primary.sql(sql, [user]);
      // Long enough for every cached verifier to expire.
      const outlastCache = sleep(1200);
      return () => outlastCache.then(() => primary.sql(`ALTER ROLE ${user} LOGIN`));
    },
  },
  outage('PostgreSQL crashes', 'crash'),
  outage('PostgreSQL restarts', 'stop'),
  failover('the primary switches over', 'stop'),
  failover('the primary crashes and is replaced', 'crash'),
  failover('the primary hangs and is replaced', 'hang'),
];
