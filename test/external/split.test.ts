import { describe, expect, test } from 'vitest';
import {
  type Address,
  type Cluster,
  connect,
  msg,
  scrampool,
  scalar,
  startPostgres,
  startProxy,
  startRelay,
  startWithConsole,
  waitFor,
  Wire,
} from '../support/index.js';
import { caughtUp, labelOf, startReplication } from '../support/replication.js';
import { splitReads, untilOnStandby } from '../support/split.js';

const SCHEMA = 'CREATE TABLE register AS SELECT 0 AS value';
const WRITE = 'UPDATE register SET value = value + 1 RETURNING value';
const READ = 'TABLE register';

const splitOver = (hosts: Address[], more = {}) => ({
  '*': { hosts: hosts.map(labelOf), target: 'split', max_replay_wait: '200ms', ...more },
});

async function reconfigure(host: Cluster, setting: string) {
  await host.sql(`ALTER SYSTEM ${setting}`);
  await host.sql('SELECT pg_reload_conf()');
}

describe('with one standby', async () => {
  const { primary, standbys, login } = await startReplication(1, SCHEMA);
  const standby = standbys[0]!;
  const relay = await startRelay(standby, { record: false });
  const databases = splitOver([primary, relay]);
  const { proxy, admin } = await startWithConsole(
    { databases, pool: { size: 2 } },
    { server: primary },
  );
  const errorOf = async (host: Address) =>
    (await admin.show('HOSTS', { host: labelOf(host) }))[0].error;
  const doctor = async () => (await scrampool(['doctor', '--config', proxy.configFile])).stdout;

  async function reader() {
    const client = await proxy.connect(login);
    await untilOnStandby(proxy, client);
    return client;
  }

  /** Waits until a read is counted under this reason. Every read must be fresh meanwhile. */
  async function untilCounted(client: Awaited<ReturnType<typeof reader>>, reason: string) {
    const before = await splitReads(proxy, reason);
    await waitFor(async () => {
      expect(await scalar(client, WRITE)).toBe(await scalar(client, READ));
      return (await splitReads(proxy, reason)) > before;
    });
  }

  test('a delayed standby gets no read that it would answer wrongly', async () => {
    const client = await reader();
    await reconfigure(standby, "SET recovery_min_apply_delay = '1h'");
    await untilCounted(client, 'behind');
    await reconfigure(standby, 'RESET recovery_min_apply_delay');
    await untilCounted(client, 'fresh');
  });

  test('a row is there when its notification is', async () => {
    const [listener, writer] = [await reader(), await connect(primary, login)];
    await listener.query('LISTEN written');
    const before = await splitReads(proxy, 'fresh');
    for (let count = 0; count < 20; count++) {
      const seen = new Promise((resolve) =>
        listener.once('notification', () => resolve(scalar(listener, READ))),
      );
      expect(await scalar(writer, `NOTIFY written; ${WRITE}`)).toBe(await seen);
    }
    expect(await splitReads(proxy, 'fresh')).toBeGreaterThan(before);
  });

  test.each([100_000, 20_000_000])('a text of %i bytes finds its host', async (size) => {
    const long = (sql: string) => sql.replace('...', `/*${'x'.repeat(size)}*/`);
    const query = (sql: string) => [msg.query(long(sql))];
    const batch = (sql: string) => [msg.parse(long(sql)), msg.bind(), msg.execute(), msg.sync()];
    const [ASKS, WRITES] = [
      'SELECT ... pg_is_in_recovery()',
      'DELETE ... FROM register WHERE false',
    ];
    const SNAPSHOT = ['BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY', READ];
    const scripts: [before: string[], last: Buffer[]][] = [
      [[READ], query(WRITES)],
      [[READ], batch(WRITES)],
      [['BEGIN READ ONLY', READ], query(ASKS)],
      [['BEGIN READ ONLY', READ], batch(ASKS)],
      [[...SNAPSHOT, 'COMMIT'], batch(WRITES)],
      [[...SNAPSHOT, 'SELECT 1 / 0'], query(`ROLLBACK; ${WRITES}`)],
    ];
    for (const [before, last] of scripts) {
      const [pooled, direct] = [
        await Wire.connect(proxy, login),
        await Wire.connect(primary, login),
      ];
      await untilOnStandby(proxy, pooled);
      const play = async (wire: Wire) => {
        wire.send(...before.map((sql) => msg.query(sql)), ...last);
        const replies = [];
        while (replies.length <= before.length) replies.push(await wire.readUntil());
        wire.destroy();
        return replies.map(({ types, rows, status, error }) => [types, rows, status, error?.C]);
      };
      expect(await play(pooled)).toEqual(await play(direct));
    }
  });

  test('a standby that hangs costs a read no error', async () => {
    const client = await reader();
    relay.stall();
    expect(await scalar(client, 'SELECT 1')).toBe(1);
    relay.resume();
    await untilOnStandby(proxy, client);
  });

  test("when the standby refuses the role, reads keep to the primary's pool.size", async () => {
    const clients = await Promise.all([1, 2, 3, 4, 5, 6].map(reader));
    await standby.setHba([`host all ${login.user} all reject`, 'host all all all scram-sha-256']);
    await admin.query(`RECONNECT ${login.database}`);
    const before = await splitReads(proxy, 'standby_failed');
    const sql = 'SELECT count(*)::int FROM pg_stat_activity WHERE usename = $1 AND query ~ $2';
    const reads = Promise.all(
      clients.map((client) => scalar(client, 'SELECT 1 FROM pg_sleep(0.2)')),
    );
    expect(await reads).toEqual([1, 1, 1, 1, 1, 1]);
    expect(await primary.sql(sql, [login.user, '.'])).toEqual([{ count: 2 }]);
    expect(await splitReads(proxy, 'standby_failed')).toBeGreaterThan(before);
    await standby.setHba(['host all all all scram-sha-256']);
    await untilOnStandby(proxy, clients[0]!);
  });

  test('PAUSE holds reads too, and a reload turns the split off and on', async () => {
    const client = await reader();
    await admin.query(`PAUSE ${login.database}`);
    expect(await admin.show('SERVERS', { database: login.database })).toEqual([]);
    const answer = scalar(client, 'SELECT 1');
    await waitFor(
      async () => (await admin.show('POOLS', { database: login.database }))[0].cl_waiting,
    );
    await admin.query(`RESUME ${login.database}`);
    expect(await answer).toBe(1);
    await untilOnStandby(proxy, client);
    await proxy.reload({ databases: { '*': { target: 'primary', max_replay_wait: null } } });
    await waitFor(async () => !(await admin.show('SERVERS', { port: relay.port })).length);
    await proxy.reload({ databases });
    await untilOnStandby(proxy, client);
  });

  test('a standby with another TimeZone gets no reads, and SHOW HOSTS and doctor say why', async () => {
    const client = await reader();
    expect(await doctor()).not.toMatch(/split-unused|wal-position/);
    await reconfigure(standby, "SET TimeZone = 'Asia/Tokyo'");
    await untilCounted(client, 'no_standby');
    expect(await errorOf(relay)).toMatch(/differs from the primary in TimeZone/);
    expect(await doctor()).toMatch(/split-unused[^]*TimeZone/);
    await reconfigure(standby, 'RESET TimeZone');
    await untilOnStandby(proxy, client);
  });

  test('without a lookup role, positions are read with the key of a client', async () => {
    const learning = await startProxy(
      { databases, auth: { query: null, learn: true } },
      { server: primary },
    );
    const client = await learning.connect(login);
    await untilOnStandby(learning, client);
    expect(await scalar(client, WRITE)).toBe(await scalar(client, READ));
  });

  test('where positions cannot be read, all runs on the primary, and doctor says so', async () => {
    const client = await reader();
    await primary.sql('REVOKE EXECUTE ON FUNCTION pg_current_wal_insert_lsn FROM PUBLIC');
    await untilCounted(client, 'no_position');
    expect(await waitFor(() => errorOf(primary))).toMatch(
      /position cannot be read: permission denied/,
    );
    expect(await doctor()).toMatch(/wal-position[^]*every read runs on the primary/);
  });
});

test('after a failover, a standby on the old history gets no read however far it is', async () => {
  const { primary, standbys, login } = await startReplication(2, SCHEMA, {
    settings: { full_page_writes: 'on' },
  });
  const [heir, stray] = [standbys[0]!, standbys[1]!];
  const follower = await startPostgres({ standbyOf: heir });
  const { proxy, admin } = await startWithConsole(
    { databases: splitOver([primary, heir, stray, follower]), workers: 2 },
    { server: primary },
  );
  const client = await proxy.connect(login);
  await untilOnStandby(proxy, client);
  await reconfigure(heir, "SET primary_conninfo = ''");
  await waitFor(async () => !(await heir.sql('SELECT FROM pg_stat_wal_receiver')).length);
  await primary.sql(
    'UPDATE register SET value = -1; CREATE TABLE padding AS SELECT generate_series(1, 20000)',
    [],
    login.database,
  );
  await caughtUp(primary, stray);
  await primary.crash();
  await heir.promote();
  await waitFor(() => proxy.metric('scrampool_host_up', { host: labelOf(heir), role: 'primary' }));

  const hostRow = async (host: Address) => (await admin.show('HOSTS', { host: labelOf(host) }))[0];
  const [strayReads, followerReads] = [
    (await hostRow(stray)).reads,
    (await hostRow(follower)).reads,
  ];
  await waitFor(async () => {
    expect(await scalar(client, WRITE)).toBe(await scalar(client, READ));
    return Number((await hostRow(follower)).reads) > Number(followerReads) + 10;
  });
  expect(await hostRow(stray)).toMatchObject({
    reads: strayReads,
    error: expect.stringMatching(/does not replay/),
  });
});
