import type pg from 'pg';
import { expect, test } from 'vitest';
import { connectAt, killWorker, workerPids } from '../cluster/processes.js';
import {
  type Address,
  type Cluster,
  failure,
  type Login,
  type RunningProxy,
  scalar,
  startPostgres,
  startProxy,
  startRelay,
  waitFor,
} from '../support/index.js';

/** What the docs promise between a promotion and the first transaction on the new primary. */
const FAILOVER_MS = 2000;

const label = ({ host, port }: Address) => `${host}:${port}`;
const portOf = (client: pg.Client) => scalar(client, 'SELECT inet_server_port()');

async function startReplication(standbyCount = 1) {
  const primary = await startPostgres();
  await primary.installLookup();
  const login = await primary.createLogin();
  await primary.sql(
    `CREATE TABLE ledger (entry int); GRANT ALL ON ledger TO PUBLIC`,
    [],
    login.database,
  );
  const standbys = [];
  for (let count = 0; count < standbyCount; count++) {
    standbys.push(await startPostgres({ standbyOf: primary }));
  }
  return { primary, standby: standbys[0]!, standbys, login };
}

function proxyFor(server: Cluster, hosts: Address[], cluster = {}, more = {}) {
  const databases = {
    '*': { cluster: 'main' },
    '*_ro': { cluster: 'main', dbname: '$1', target: 'prefer-standby' },
  };
  const clusters = { main: { hosts: hosts.map(label), ...cluster } };
  return startProxy({ clusters, databases, ...more }, { server });
}

function readOnly(login: Login) {
  return { ...login, database: `${login.database}_ro` };
}

function untilHost(proxy: RunningProxy, host: Address, role: string) {
  return waitFor(() => proxy.metric('scrampool_host_up', { host: label(host), role }));
}

function untilDown(proxy: RunningProxy, host: Address) {
  return waitFor(async () => !(await proxy.metric('scrampool_host_up', { host: label(host) })));
}

async function caughtUp(primary: Cluster, standby: Cluster) {
  const [{ lsn } = {}] = await primary.sql('SELECT pg_current_wal_flush_lsn()::text AS lsn');
  const sql = 'SELECT WHERE pg_last_wal_replay_lsn() >= $1';
  await waitFor(async () => (await standby.sql(sql, [lsn])).length);
}

async function millisecondsOf(work: () => Promise<unknown>) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

test.each([
  ['a switchover', 'stop', {}, 1],
  ['a crash', 'crash', {}, 1],
  ['a crash, with two workers', 'crash', {}, 2],
  ['a crash, with a limit for each host', 'crash', { max_server_connections: 10 }, 1],
] as const)(
  'after %s, only clients that held a server notice',
  async (_name, ending, cluster, workers) => {
    const { primary, standby, login } = await startReplication();
    const proxy = await proxyFor(primary, [standby, primary], cluster, { workers });
    const [idle, queued, inTransaction, pinned] = [
      await proxy.connect(login),
      await proxy.connect(login),
      await proxy.connect(login),
      await proxy.connect(login),
    ];
    const insert = (entry: number) => ({
      name: 'insert',
      text: "INSERT INTO ledger VALUES ($1) RETURNING current_setting('app.tenant') AS tenant",
      values: [entry],
    });
    await idle.query("SET app.tenant = 'north'");
    await inTransaction.query('BEGIN; INSERT INTO ledger VALUES (-1)');
    await pinned.query('SELECT pg_advisory_lock(1)');
    await idle.query(insert(1));
    await caughtUp(primary, standby);

    await primary[ending]();
    const waiting = queued.query('INSERT INTO ledger VALUES (2)');
    await standby.promote();
    expect(await millisecondsOf(() => waiting)).toBeLessThan(FAILOVER_MS);

    expect((await idle.query(insert(3))).rows).toEqual([{ tenant: 'north' }]);
    await failure(inTransaction.query('COMMIT'));
    await failure(pinned.query('SELECT 1'));
    expect([idle.errors, queued.errors]).toEqual([[], []]);
    expect(await scalar(idle, 'SELECT array_agg(entry ORDER BY entry) FROM ledger')).toEqual([
      1, 2, 3,
    ]);

    const newcomer = { ...(await standby.createRole()), database: login.database };
    expect(await portOf(await proxy.connect(newcomer))).toBe(standby.port);
    await untilHost(proxy, standby, 'primary');
  },
);

test('a primary that hangs is left, and is not taken back when it wakes', async () => {
  const { primary, standby, login } = await startReplication();
  const relay = await startRelay(primary, { record: false });
  const proxy = await proxyFor(primary, [relay, standby]);
  const [idle, stuck] = [await proxy.connect(login), await proxy.connect(login)];
  await stuck.query('BEGIN');
  expect(await portOf(idle)).toBe(primary.port);

  await standby.promote();
  relay.stall();
  const lost = failure(stuck.query('INSERT INTO ledger VALUES (1); COMMIT'));
  const elapsed = await millisecondsOf(async () => {
    await untilDown(proxy, relay);
    expect(await portOf(idle)).toBe(standby.port);
  });
  expect(elapsed).toBeLessThan(FAILOVER_MS);
  await lost;
  expect(await scalar(idle, 'SELECT count(*)::int FROM ledger')).toBe(0);

  const seen = proxy.logs.length;
  relay.resume();
  await proxy.waitForLog(new RegExp(`"host":"${label(relay)}".*keeping the present one`), seen);
  expect(await portOf(idle)).toBe(standby.port);

  await standby.crash();
  await proxy.waitForLog('reload to use it anyway');
  await proxy.reload();
  expect(await portOf(idle)).toBe(primary.port);
});

test('a lookup that is connecting to a hung primary moves to the new one', async () => {
  const { primary, standby, login } = await startReplication();
  const relay = await startRelay(primary, { record: false });
  const proxy = await proxyFor(primary, [relay, standby], {}, { auth: { query: { timeout: 0 } } });
  await untilHost(proxy, relay, 'primary');
  relay.stall();
  const connecting = proxy.connect(login);
  await standby.promote();
  expect(await portOf(await connecting)).toBe(standby.port);
});

test("a dead worker's servers on a hung primary do not hold up the new one", async () => {
  const { primary, standby, login } = await startReplication();
  const relay = await startRelay(primary, { record: false });
  const proxy = await proxyFor(primary, [relay, standby], {}, { workers: 2, pool: { size: 1 } });
  const holder = await proxy.connect(login);
  await holder.query('BEGIN');
  const { pid } = await proxy.waitForLog('client logged in');
  const [worker] = [...workerPids(proxy)].find(([, workerPid]) => workerPid === pid)!;
  relay.stall();
  killWorker(proxy, worker);
  await untilDown(proxy, relay);
  await standby.promote();
  const serve = async () => expect(await portOf(await proxy.connect(login))).toBe(standby.port);
  expect(await millisecondsOf(serve)).toBeLessThan(FAILOVER_MS);
});

test('of two primaries the present one is kept, and a new proxy refuses to guess', async () => {
  const { primary, standby, login } = await startReplication();
  const proxy = await proxyFor(primary, [standby, primary], {}, { admin: { users: [login.user] } });
  const client = await proxy.connect(login);
  await standby.promote();
  expect(await proxy.waitForLog('keeping the present one')).toMatchObject({ level: 'error' });
  expect(await portOf(client)).toBe(primary.port);
  const console = await proxy.connect({ ...login, database: 'scrampool' });
  expect((await console.query('SHOW HOSTS')).rows).toMatchObject([
    { role: 'primary' },
    { role: 'primary' },
  ]);

  const fresh = await proxyFor(primary, [standby, primary]);
  await fresh.waitForLog('refusing to guess');
  const port = fresh.connect(login).then(portOf);
  await primary.stop();
  expect(await port).toBe(standby.port);
});

test('a rival of the healthy primary waits for the operator when that restarts', async () => {
  const { primary, standby, login } = await startReplication();
  const proxy = await proxyFor(primary, [standby, primary], {}, { workers: 2 });
  const client = await proxy.connect(login);
  await standby.promote();
  await proxy.waitForLog('will not take over');
  await client.query('INSERT INTO ledger VALUES (1)');
  await primary.stop();
  expect(await proxy.waitForLog('reload to use it anyway')).toMatchObject({ level: 'error' });
  const count = scalar(client, 'SELECT count(*)::int FROM ledger');
  await primary.start();
  expect(await count).toBe(1);
});

test('a standby that was cut off before the start is not taken for fresh', async () => {
  const { primary, standby, login } = await startReplication();
  await standby.sql("ALTER SYSTEM SET primary_conninfo = ''");
  await standby.stop();
  await standby.start();
  await primary.createRole();
  const proxy = await proxyFor(primary, [primary, standby], { max_lag: '1h' });
  await untilHost(proxy, standby, 'standby');
  expect(await portOf(await proxy.connect(readOnly(login)))).toBe(primary.port);

  const databases = { '*': { hosts: [label(standby)], target: 'standby', max_lag: '1h' } };
  const impatient = { pool: { wait_timeout: '1s' }, timeouts: { server_connect: '3s' } };
  const alone = await startProxy({ databases, ...impatient }, { server: primary });
  await untilHost(alone, standby, 'standby');
  await failure(alone.connect(login));
  await alone.waitForLog('whose lag is unknown');
});

test('where the WAL functions are refused, only an entry with max_lag avoids the standby', async () => {
  const { primary, standby, login } = await startReplication();
  await primary.sql(`REVOKE ALL ON FUNCTION pg_current_wal_flush_lsn(), pg_last_wal_replay_lsn(),
    pg_last_wal_receive_lsn() FROM PUBLIC`);
  await caughtUp(primary, standby);
  const entry = { hosts: [primary, standby].map(label), dbname: login.database };
  const databases = {
    writes: entry,
    reads: { ...entry, target: 'prefer-standby' },
    fresh: { ...entry, target: 'prefer-standby', max_lag: '1h' },
  };
  const proxy = await startProxy({ databases }, { server: primary });
  const ports = Object.keys(databases).map((database) =>
    proxy.connect({ ...login, database }).then(portOf),
  );
  expect(await Promise.all(ports)).toEqual([primary.port, standby.port, primary.port]);
  await proxy.waitForLog('refuses the WAL functions');
});

test('standbys share the reads; lag or a stop takes one out; the primary stands in', async () => {
  const { primary, standbys, login } = await startReplication(2);
  const [first, second] = standbys as [Cluster, Cluster];
  const proxy = await proxyFor(primary, [primary, first, second], { max_lag: '1s' });
  for (const standby of standbys) await untilHost(proxy, standby, 'standby');
  const readers = await Promise.all([1, 2, 3, 4].map(() => proxy.connect(readOnly(login))));
  const servedBy = async (...servers: Cluster[]) => {
    for (const reader of readers) await reader.query('BEGIN');
    const ports = new Set(await Promise.all(readers.map(portOf)));
    for (const reader of readers) await reader.query('COMMIT');
    return ports.size === servers.length && servers.every(({ port }) => ports.has(port));
  };
  // A standby's lag is unknown until it has replayed what the primary had at the first probe.
  await waitFor(() => servedBy(first, second));

  await first.sql('SELECT pg_wal_replay_pause()');
  await primary.createRole();
  await waitFor(() => servedBy(second));
  await second.stop();
  await untilDown(proxy, second);
  expect(await servedBy(primary)).toBe(true);
  await first.sql('SELECT pg_wal_replay_resume()');
  await waitFor(() => servedBy(first));
  await second.start();
  await waitFor(() => servedBy(first, second));
  expect(readers.flatMap(({ errors }) => errors)).toEqual([]);
});

test('a standby that is cut off from its primary counts as lagging', async () => {
  const { primary, standby, login } = await startReplication();
  const proxy = await proxyFor(primary, [primary, standby], { max_lag: '1s' });
  const reader = await proxy.connect(readOnly(login));
  await waitFor(async () => (await portOf(reader)) === standby.port);
  await standby.sql("ALTER SYSTEM SET primary_conninfo = ''");
  await standby.sql('SELECT pg_reload_conf()');
  await waitFor(async () => !(await primary.sql('SELECT FROM pg_stat_replication')).length);
  await primary.createRole();
  await waitFor(async () => (await portOf(reader)) === primary.port);
});

test('one host with a target is left when its role changes', async () => {
  const { primary, standbys, login } = await startReplication(2);
  const [first, second] = standbys as [Cluster, Cluster];
  const balancer = await startRelay(first, { record: false });
  const databases = { '*': { host: balancer.host, port: balancer.port, target: 'standby' } };
  const proxy = await startProxy({ databases }, { server: primary });
  const client = await proxy.connect(login);
  expect(await portOf(client)).toBe(first.port);
  await first.promote();
  await untilHost(proxy, balancer, 'primary');
  const port = portOf(client);
  balancer.target = second;
  expect(await port).toBe(second.port);
});

test('with only a verifier file, failover works on the keys that clients bring', async () => {
  const { primary, standby, login } = await startReplication();
  const sql = 'SELECT rolpassword FROM pg_authid WHERE rolname = $1';
  const [{ rolpassword } = {}] = await primary.sql(sql, [login.user]);
  const proxy = await startProxy(
    {
      databases: { '*': { hosts: [standby, primary].map(label) } },
      auth: { query: null, file: 'users.txt' },
    },
    { files: { 'users.txt': `"${login.user}" "${rolpassword}"\n` } },
  );
  const client = await proxy.connect(login);
  expect(await portOf(client)).toBe(primary.port);
  await primary.crash();
  await standby.promote();
  expect(await millisecondsOf(() => portOf(client))).toBeLessThan(FAILOVER_MS);
  expect(await portOf(client)).toBe(standby.port);
});

test('a new worker keeps the present one of two primaries', async () => {
  const { primary, standby, login } = await startReplication();
  const proxy = await proxyFor(primary, [standby, primary], {}, { workers: 2 });
  expect(await portOf(await proxy.connect(login))).toBe(primary.port);
  await standby.promote();
  await proxy.waitForLog('keeping the present one');
  await killWorker(proxy, 1)();
  const client = await connectAt(proxy, 1, { ...login, connectionTimeoutMillis: 15_000 });
  expect(await portOf(client)).toBe(primary.port);
});

test('workers never write to different primaries', async () => {
  const { primary, standby, login } = await startReplication();
  const relay = await startRelay(primary, { record: false });
  const proxy = await proxyFor(primary, [relay, standby], {}, { workers: 2 });
  const clients = [await connectAt(proxy, 1, login), await connectAt(proxy, 2, login)];
  const ports = () => Promise.all(clients.map(portOf));
  expect(await ports()).toEqual([primary.port, primary.port]);
  await standby.promote();

  // The second worker sleeps through the outage, so it sees nothing wrong with the old primary.
  const sleeper = workerPids(proxy).get(2)!;
  const seen = proxy.logs.length;
  process.kill(sleeper, 'SIGSTOP');
  relay.stall();
  await proxy.waitForLog(`"previous":"${label(relay)}"`, seen);
  relay.resume();
  await proxy.waitForLog(new RegExp(`"host":"${label(relay)}".*keeping the present one`), seen);
  process.kill(sleeper, 'SIGCONT');
  await expect.poll(ports, { timeout: 10_000 }).toEqual([standby.port, standby.port]);
});

test('a transaction on a silent host is ended even though no host succeeds it', async () => {
  const { primary, login } = await startReplication(0);
  const relay = await startRelay(primary, { record: false });
  const databases = { '*': { host: relay.host, port: relay.port, target: 'primary' } };
  const proxy = await startProxy({ databases }, { server: primary });
  const [idle, stuck] = [await proxy.connect(login), await proxy.connect(login)];
  await stuck.query('BEGIN');
  relay.stall();
  expect((await failure(stuck.query('SELECT 1'))).code).toBe('08006');
  relay.resume();
  expect(await portOf(idle)).toBe(primary.port);
});

test('the reads of a full pool leave a standby that hangs, and return to it', async () => {
  const { primary, standby, login } = await startReplication();
  const relay = await startRelay(standby, { record: false });
  const proxy = await proxyFor(primary, [primary, relay], {}, { pool: { size: 1 } });
  const reader = await proxy.connect(readOnly(login));
  await waitFor(async () => (await portOf(reader)) === standby.port);
  relay.stall();
  await untilDown(proxy, relay);
  expect(await portOf(reader)).toBe(primary.port);
  relay.resume();
  await waitFor(async () => (await portOf(reader)) === standby.port);
});
