import { expect, test } from 'vitest';
import {
  LOOPBACK,
  postgres,
  SCRIPTED_NAME,
  scriptedName,
  startRelay,
  startWithConsole,
  waitFor,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

const login = await postgres.createLogin();
const name = scriptedName();
const relay = await startRelay(postgres);
const direct = { host: postgres.host, port: postgres.port, dbname: login.database };
const forced = { ...direct, force_user: login.user, password: login.password };
const relayed = { ...forced, port: relay.port };
const visitor = { user: 'visitor', password: 'visitor' };
const { proxy, admin } = await startWithConsole(
  {
    databases: {
      opening: relayed,
      cancelling: { ...relayed, timeouts: { cancel_wait: '2s' } },
      retrying: { ...relayed, timeouts: { server_login_retry: '150ms' } },
      checked: { ...forced, pool: { check_query: 'SELECT 1', check_delay: '100ms' } },
      named: { ...forced, host: SCRIPTED_NAME },
      'held_*': { ...forced, paused: true },
    },
    auth: { query: null, method: 'trust' },
  },
  name,
);
const connect = (database: string, more = {}) => proxy.connect({ ...visitor, database, ...more });
const until = (table: string, where: Record<string, unknown>) =>
  waitFor(async () => (await admin.show(table, where))[0], { what: JSON.stringify(where) });

test('a login that waits for its server is shown on both sides, and its wait is counted', async () => {
  const database = 'opening';
  relay.mode = 'stall';
  const connected = connect(database, { application_name: 'early' });
  expect(await until('servers', { database })).toMatchObject({ state: 'new', port: relay.port });
  expect(await until('pools', { database })).toMatchObject({ sv_login: 1, cl_waiting: 1 });
  const client = await until('clients', { database });
  expect(client).toMatchObject({ state: 'waiting', application_name: 'early' });
  const pool = await until('pools', { database });
  relay.resume();
  await connected;
  const { total_wait_time: waited } = await until('stats', { database });
  expect(Number(waited)).toBeGreaterThanOrEqual(pool.maxwait * 1e6 + pool.maxwait_us);
});

test('a server that is due for check_query is used, and idle to the metrics', async () => {
  const database = 'checked';
  await connect(database);
  expect(await until('pools', { database, sv_used: 1 })).toMatchObject({ sv_idle: 0 });
  expect(await admin.show('servers', { database })).toMatchObject([{ state: 'used' }]);
  expect(await proxy.metric('scrampool_server_connections', { database, state: 'idle' })).toBe(1);
});

test('a name that is being resolved is counted', async () => {
  const connected = connect('named');
  await until('lists', { list: 'dns_queries', items: 1 });
  name.pointAt(LOOPBACK);
  await connected;
  await until('lists', { list: 'dns_queries', items: 0 });
  await until('dns_hosts', { hostname: SCRIPTED_NAME, addrs: LOOPBACK });
});

test('a pattern that is paused says so', async () => {
  expect(await admin.show('databases', { name: 'held_*' })).toMatchObject([{ paused: 1 }]);
});

test('a cancel request that gets no answer is given up at cancel_wait', async () => {
  const database = 'cancelling';
  const wire = await Wire.connect(proxy, { ...visitor, database });
  const { replies } = await startSleeping(wire);
  replies.catch(() => {});
  relay.mode = 'stall';
  const startedAt = performance.now();
  const cancelled = wire.cancel(proxy);
  await until('pools', { database, cl_active_cancel_req: 1, sv_active_cancel: 1, sv_active: 1 });
  await cancelled;
  expect(performance.now() - startedAt).toBeGreaterThan(1900);
  await until('pools', { database, cl_active_cancel_req: 0 });
  relay.resume();
  await proxy.waitForLog('a cancel request could not be delivered');
});

test('failed server logins are repeated, server_login_retry apart at most', async () => {
  const failures = () => proxy.metric('scrampool_server_errors_total', { database: 'retrying' });
  relay.refuse();
  const startedAt = performance.now();
  const connected = connect('retrying');
  // Doubling without that bound, the pauses would add up to minutes.
  await waitFor(async () => (await failures()) >= 13);
  expect(performance.now() - startedAt).toBeGreaterThan(10 * 150);
  relay.resume();
  await connected;
});
