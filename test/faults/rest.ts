import { setTimeout as sleep } from 'node:timers/promises';
import { sumOf, waitFor } from '../support/index.js';
import { admitCrowd } from './client-faults.js';
import type { Random } from './random.js';
import { DATABASE } from './ledger.js';
import { LIMITS, type Testbed, TRANSACTION_USERS, USERS, VISITOR } from './testbed.js';
import { Session } from './session.js';

/** Long enough for the other pool's idle servers to give way. */
const OVERFILL_MS = 1000;

/** Whatever is not as it should be when no client is connected. */
async function unrest({ proxy, primary, front }: Testbed) {
  const samples = await proxy.metrics();
  const gauge = (name: string, state?: string) =>
    sumOf(samples, `scrampool_${name}`, state ? { state } : {});
  const backends = await primary.sql(
    `SELECT state, pid IN (SELECT pid FROM pg_locks) AS locks FROM pg_stat_activity
     WHERE datname = $1 AND usename <> 'postgres' AND application_name <> 'scrampool probe'`,
    [DATABASE],
  );
  const idle = gauge('server_connections', 'idle');
  const counts = {
    'clients in the gauge': gauge('client_connections'),
    'servers in the gauge that are not idle': gauge('server_connections') - idle,
    'pinned clients': gauge('pinned_clients'),
    'unfinished logins': gauge('unfinished_logins'),
    'seconds of waiting': gauge('longest_wait_seconds'),
    'bytes in the memory budget': gauge('memory_used_bytes'),
    'client sockets': front.links.filter(({ server }) => !server.destroyed).length,
    'backends that are not idle': backends.filter(({ state }) => state !== 'idle').length,
    'backends that hold a lock': backends.filter(({ locks }) => locks).length,
    'more backends than idle servers': backends.length - idle,
  };
  return Object.entries(counts)
    .filter(([, count]) => count !== 0)
    .map(([what, count]) => `${count} ${what}`);
}

export async function checkRest(testbed: Testbed) {
  let left: string[] = [];
  const atRest = async () => (left = await unrest(testbed)).length === 0;
  await waitFor(atRest, { timeout: testbed.patienceMs }).catch((error: Error) =>
    testbed.findings.add('rest', left.join(', ') || error.message),
  );
}

/** The load seldom presses on `pool.size` alone, since the pools share a tighter limit. */
export async function overfillPool(testbed: Testbed, random: Random) {
  const logins = await Promise.all(
    Array.from({ length: LIMITS.perRole + 2 }, () => Session.connect(testbed, random, USERS[0]!)),
  );
  await Promise.all(
    logins.map(async (session) => {
      if (typeof session === 'string') return;
      if (await session.begin()) await sleep(OVERFILL_MS);
      await session.connection.terminate();
    }),
  );
}

/** A server or client slot that has leaked shows in no gauge, so this fills every limit to the brim. */
export async function checkCapacity(testbed: Testbed, random: Random) {
  await overfillPool(testbed, random);
  await fillServerSlots(testbed, random);
  await fillClientSlots(testbed, random);
}

export async function fillServerSlots(testbed: Testbed, random: Random) {
  const { findings, patienceMs } = testbed;
  for (const last of TRANSACTION_USERS) {
    const users = [...USERS.filter((user) => user !== last), last]
      .flatMap((user) => Array<string>(LIMITS.perRole).fill(user))
      .slice(0, testbed.serversInAll);
    const logins = await Promise.all(users.map((user) => Session.connect(testbed, random, user)));
    const sessions = logins.filter((login) => typeof login !== 'string');
    let begun = 0;
    const all = Promise.all(sessions.map(async (session) => (await session.begin()) && begun++));
    await Promise.race([all, sleep(patienceMs / 2, undefined, { ref: false })]);
    if (begun < users.length) findings.add('rest', `${begun} of ${users.length} servers are left`);
    for (const { connection } of sessions) connection.drop();
  }
}

export async function fillClientSlots(testbed: Testbed, random: Random) {
  const { findings } = testbed;
  const crowds = [
    { user: VISITOR, limit: LIMITS.visitors },
    { user: USERS[0]!, limit: LIMITS.clients },
  ];
  for (const { user, limit } of crowds) {
    await checkRest(testbed);
    if (findings.byCheck.rest) return;
    const admitted = await admitCrowd(testbed, random, Array(limit + 2).fill(user));
    if (admitted === limit) continue;
    findings.add(
      admitted > limit ? 'limit' : 'rest',
      `${admitted} clients got ${limit} client slots`,
    );
  }
}
