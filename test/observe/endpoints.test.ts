import { expect, test } from 'vitest';
import { Wire, failure, postgres, startProxy, startRelay, waitFor } from '../support/index.js';

const relay = await startRelay(postgres);
const forced = await postgres.createLogin();
const server = { host: relay.host, port: relay.port };
const proxy = await startProxy({
  databases: {
    '*': server,
    forced: {
      ...server,
      dbname: forced.database,
      force_user: forced.user,
      password: forced.password,
    },
  },
  listen: { max_clients: 77 },
  pool: { size: 1 },
});

test("gauges and counters follow a pool's clients", async () => {
  const login = await postgres.createLogin();
  const { database, user } = login;
  const metric = (name: string, labels = {}) =>
    proxy.metric(`scrampool_${name}`, { database, user, ...labels });
  const holder = await proxy.connect(login);
  const waiter = await proxy.connect(login);
  await proxy.connect(login);
  await holder.query('set work_mem = 1234');
  await holder.query('begin');
  const queued = waiter.query('select 1');
  await waitFor(() => metric('client_connections', { state: 'waiting' }));

  expect(await metric('client_connections', { state: 'active' })).toBe(1);
  expect(await metric('client_connections', { state: 'idle' })).toBe(1);
  expect(await metric('server_connections', { state: 'active' })).toBe(1);
  expect(await metric('longest_wait_seconds')).toBeGreaterThan(0);
  expect(await metric('pool_size')).toBe(1);
  expect(await proxy.metric('scrampool_max_clients')).toBe(77);
  expect(await proxy.metric('scrampool_host_up')).toBe(1);

  await holder.query('commit');
  await queued;
  await waitFor(() => metric('server_connections', { state: 'idle' }));
  expect(await metric('queries_total')).toBe(4);
  expect(await metric('transactions_total')).toBe(3);
  expect(await proxy.metric('scrampool_query_duration_seconds_count', { database })).toBe(4);
  expect(await proxy.metric('scrampool_wait_duration_seconds_sum', { database })).toBeGreaterThan(
    0,
  );

  await holder.query('select pg_advisory_lock(1)');
  await expect.poll(() => metric('pinned_clients')).toBe(1);
  await holder.query('create temp table kept ()');
  await expect.poll(() => metric('pinned_clients')).toBe(2);
  expect(await metric('pinned_servers')).toBe(1);
});

test('under force_user, pinned servers have the labels of their pool', async () => {
  const client = await proxy.connect({ ...(await postgres.createLogin()), database: 'forced' });
  await client.query('select pg_advisory_lock(2)');
  const pool = { database: 'forced', user: forced.user };
  expect(await proxy.metric('scrampool_pinned_servers', pool)).toBe(1);
  expect(await proxy.metric('scrampool_pool_size', pool)).toBe(1);
});

test('logins are counted, but not probes, and no stranger names a label', async () => {
  const logins = (labels = {}) => proxy.metric('scrampool_logins_total', labels);
  const before = await logins();
  (await Wire.open(proxy)).destroy();
  await failure(proxy.connect({ user: 'stranger', password: 'x', database: 'strange_db' }));
  await proxy.connect(await postgres.createLogin());
  expect(await logins()).toBe(before + 2);
  expect(await logins({ method: 'scram-sha-256', result: 'failure' })).toBe(1);
  expect(await proxy.metric('scrampool_credential_lookups_total')).toBeGreaterThan(1);
  expect(
    await proxy.metric('scrampool_credential_cache_requests_total', { result: 'miss' }),
  ).toBeGreaterThan(1);
  expect((await proxy.get('/metrics')).body).not.toContain('strange');
});

test("a client's log lines carry one id from login to disconnect", async () => {
  const login = await postgres.createLogin();
  await (await proxy.connect(login)).end();
  const { client } = await proxy.waitForLog(new RegExp(`${login.user}.*logged in`));
  await proxy.waitForLog(new RegExp(`"client":${client},.*disconnected`));
});

test('other paths and methods are refused', async () => {
  expect((await proxy.get('/status')).status).toBe(404);
  expect((await proxy.get('/healthz?verbose')).status).toBe(200);
  const url = `http://${proxy.host}:${proxy.httpPort}/metrics`;
  expect((await fetch(url, { method: 'POST' })).status).toBe(405);
  expect((await fetch(url)).headers.get('content-type')).toContain('version=0.0.4');
});

test('a flood of scrapes is turned away, and costs no probe', async () => {
  const wire = await Wire.open({ host: proxy.host, port: proxy.httpPort! });
  const get = (path: string, more = '') => `GET ${path} HTTP/1.1\r\nHost: a\r\n${more}\r\n`;
  let text = '';
  wire.socket.on('data', (chunk) => (text += chunk));
  wire.send(Buffer.from(get('/metrics').repeat(40) + get('/readyz', 'Connection: close\r\n')));
  await waitFor(() => wire.closed);
  const statuses = text.match(/(?<=^HTTP\/1.1 )\d+/gm)!;
  expect(statuses).toContain('429');
  expect(statuses.at(-1)).toBe('200');
});

test('while PostgreSQL is down the proxy stays ready, and the metrics say so', async () => {
  const login = await postgres.createLogin();
  const client = await proxy.connect(login);
  relay.refuse();
  relay.cut();
  await expect.poll(() => proxy.metric('scrampool_server_connections')).toBe(0);
  client.query('select 1').catch(() => {});
  await waitFor(() => proxy.metric('scrampool_server_errors_total', { database: login.database }));
  await expect.poll(() => proxy.metric('scrampool_host_up')).toBe(0);
  expect((await proxy.get('/readyz')).status).toBe(200);
  expect((await proxy.get('/')).body).toContain(`ost ${relay.host}:${relay.port} is down`);
});
