import { describe, expect, test } from 'vitest';
import {
  failure,
  msg,
  postgres,
  scalar,
  startProxy,
  startRelay,
  uniqueName,
  waitFor,
  Wire,
} from '../support/index.js';
import {
  backendOf,
  backends,
  connectMany,
  overruns,
  SERVER,
  untilBackends,
  untilWaiting,
  work,
} from './load.js';

const database = await postgres.createDatabase();
const entry = (keys: object = {}) => ({ ...SERVER, dbname: database, ...keys });
const cappedRole = await postgres.createRole({ attributes: 'CONNECTION LIMIT 2' });
const forced = await postgres.createRole();
const cappedDatabase = await postgres.createDatabase();
await postgres.sql(`ALTER DATABASE ${cappedDatabase} CONNECTION LIMIT 3`);

const twins = [await startRelay(postgres), await startRelay(postgres)];
const hosts = twins.map(({ host, port }) => `${host}:${port}`);

const proxy = await startProxy({
  clusters: {
    main: { ...SERVER, max_server_connections: 2 },
    twins: { hosts, max_server_connections: 2 },
  },
  databases: {
    spread: { cluster: 'twins', dbname: database, target: 'any' },
    plain: entry(),
    also_plain: entry(),
    one: entry({ pool: { size: 1 } }),
    three: entry({ pool: { size: 3 } }),
    impatient: entry({ pool: { size: 1, wait_timeout: '200ms' } }),
    reserve: entry({ pool: { size: 1, reserve_size: 1, reserve_after: '200ms' } }),
    warm: entry({ pool: { size: 4, min_size: 2 }, timeouts: { server_idle: '200ms' } }),
    idle: entry({ timeouts: { server_idle: '200ms' } }),
    mortal: entry({ timeouts: { server_lifetime: '300ms' } }),
    prepared: entry({ pool: { connect_query: "SET work_mem = '7MB'" } }),
    ill_prepared: entry({ pool: { connect_query: 'SELECT 1/0' } }),
    checked: entry({ pool: { check_query: 'SELECT 1/0', check_delay: '100ms' } }),
    capped: entry({ dbname: cappedDatabase, max_server_connections: 3 }),
    listening: entry({ max_server_connections: 2 }),
    forced: entry({ force_user: forced.user, password: forced.password, pool: { min_size: 1 } }),
    'tenant_*': { cluster: 'main', dbname: database },
    'real_*': { ...SERVER, dbname: '$1' },
  },
  users: { [cappedRole.user]: { max_server_connections: 2 } },
});

const newLogin = async (name: string, attributes = '') => ({
  ...(await postgres.createRole({ attributes })),
  database: name,
});

describe('a pool', () => {
  test('never has more servers than its size, also while they are replaced', async () => {
    const login = await newLogin('three', 'CONNECTION LIMIT 3');
    const clients = await connectMany(proxy, login, 10);
    expect((await work(clients, 5)).size).toBe(3);
    await backends(login).then(([pid]) => postgres.sql('SELECT pg_terminate_backend($1)', [pid]));
    await untilBackends(login, 2);
    await work(clients, 5);
    expect(overruns(proxy)).toEqual([]);
  });

  test('stays within its size when a client leaves a pipeline of long queries behind', async () => {
    const login = await newLogin('one', 'CONNECTION LIMIT 1');
    const next = await proxy.connect(login);
    const leaver = await Wire.connect(proxy, login);
    leaver.send(Buffer.concat(Array(8).fill(msg.query('SELECT pg_sleep(20)'))));
    const asleep = "SELECT FROM pg_stat_activity WHERE usename = $1 AND wait_event = 'PgSleep'";
    await waitFor(async () => (await postgres.sql(asleep, [login.user])).length);
    leaver.destroy();
    expect(await scalar(next, 'SELECT 1')).toBe(1);
    expect(overruns(proxy)).toEqual([]);
  });

  test('serves its clients in the order in which they asked', async () => {
    const login = await newLogin('one');
    const [holder, ...rest] = await connectMany(proxy, login, 5);
    await holder!.query('BEGIN');
    const times = [];
    for (const client of rest.reverse()) {
      times.push(scalar(client, 'SELECT txid_current()::int'));
      await untilWaiting(proxy, login, times.length);
    }
    await holder!.query('COMMIT');
    const order = await Promise.all(times);
    expect(order).toEqual(order.toSorted((a, b) => a - b));
  });

  test('gives up on a client at wait_timeout, and serves the others on', async () => {
    const [holder, waiter] = await connectMany(proxy, await newLogin('impatient'), 2);
    await holder!.query('BEGIN');
    expect(await failure(waiter!.query('SELECT 1'))).toMatchObject({
      code: '53300',
      message: expect.stringContaining('wait_timeout'),
    });
    expect(await scalar(holder!, 'SELECT 1')).toBe(1);
  });

  test('draws on its reserve after reserve_after, and no further', async () => {
    const login = await newLogin('reserve');
    const [first, second, third] = await connectMany(proxy, login, 3);
    await first!.query('BEGIN');
    await second!.query('BEGIN');
    const last = backendOf(third!);
    await waitFor(
      async () =>
        (await proxy.metric('scrampool_longest_wait_seconds', { user: login.user })) > 0.5,
    );
    const open = await backends(login);
    await first!.query('COMMIT');
    expect(open).toHaveLength(2);
    expect(open).toContain(await last);
  });

  test('warms up to min_size after its first login, and idles down to it', async () => {
    const login = await newLogin('warm');
    const clients = await connectMany(proxy, login, 4);
    await untilBackends(login, 2);
    for (const client of clients) await client.query('BEGIN');
    for (const client of clients) await client.query('COMMIT').then(() => client.end());
    await untilBackends(login, 2);
    const [killed] = await backends(login);
    await postgres.sql('SELECT pg_terminate_backend($1)', [killed]);
    await waitFor(async () => (await backends(login)).filter((pid) => pid !== killed).length === 2);
  });

  test('closes a server at server_idle, unnoticed by its client', async () => {
    const login = await newLogin('idle');
    const client = await proxy.connect(login);
    await untilBackends(login, 0);
    expect(await scalar(client, 'SELECT 1')).toBe(1);
  });

  test('replaces a server at server_lifetime, but not within a transaction', async () => {
    const client = await proxy.connect(await newLogin('mortal'));
    await client.query('BEGIN');
    const first = await backendOf(client);
    await client.query('SELECT pg_sleep(0.5)');
    expect(await backendOf(client)).toBe(first);
    await client.query('COMMIT');
    expect(await backendOf(client)).not.toBe(first);
  });

  test('runs connect_query on each new server, and reports one that fails', async () => {
    const login = await newLogin('prepared');
    expect(await scalar(await proxy.connect(login), 'SHOW work_mem')).toBe('7MB');
    const error = await failure(proxy.connect({ ...login, database: 'ill_prepared' }));
    expect(error.code).toBe('22012');
  });

  test('replaces an idle server that fails check_query', async () => {
    const client = await proxy.connect(await newLogin('checked'));
    const first = await backendOf(client);
    await waitFor(async () => {
      await new Promise((resolve) => setTimeout(resolve, 300));
      return (await backendOf(client)) !== first;
    });
    const labels = { database: 'checked', reason: 'check_query' };
    expect(await proxy.metric('scrampool_server_errors_total', labels)).toBeGreaterThan(0);
  });
});

describe('names', () => {
  test('an alias and a pattern lead to the real database', async () => {
    const login = await newLogin('plain');
    for (const name of ['plain', `real_${database}`]) {
      const client = await proxy.connect({ ...login, database: name });
      expect(await scalar(client, 'SELECT current_database()')).toBe(database);
    }
  });

  test('under force_user all roles share one pool, which is warm before they come', async () => {
    await untilBackends(forced, 1);
    for (const login of [await newLogin('forced'), await newLogin('forced')]) {
      const client = await proxy.connect(login);
      expect(await scalar(client, 'SELECT session_user')).toBe(forced.user);
      expect([await backendOf(client)]).toEqual(await backends(forced));
    }
  });
});

describe('max_server_connections', () => {
  test('of a database holds over its roles, and starves none', async () => {
    const busy = await connectMany(proxy, await newLogin('capped'), 8);
    const quiet = await connectMany(proxy, await newLogin('capped'), 1);
    await work([...busy, ...quiet], 10);
    expect(overruns(proxy)).toEqual([]);
  });

  test('of a role holds over its databases', async () => {
    const here = await connectMany(proxy, { ...cappedRole, database: 'plain' }, 4);
    const there = await connectMany(proxy, { ...cappedRole, database: 'also_plain' }, 4);
    await work([...here, ...there], 10);
    expect(overruns(proxy)).toEqual([]);
  });

  test('of a cluster holds over more busy databases than it has room for', async () => {
    const role = await postgres.createRole({ attributes: 'CONNECTION LIMIT 2' });
    const names = Array.from({ length: 5 }, () => uniqueName('tenant'));
    const clients = names.map((name) => proxy.connect({ ...role, database: name }));
    await work(await Promise.all(clients), 3);
    expect(overruns(proxy)).toEqual([]);
  });

  test('of a cluster applies to each of its hosts', async () => {
    const login = await newLogin('spread');
    expect((await work(await connectMany(proxy, login, 8), 20)).size).toBe(4);
  });

  test('counts a LISTEN connection, for which an idle server gives way', async () => {
    const login = await newLogin('listening', 'CONNECTION LIMIT 2');
    const [listener, ...others] = await connectMany(proxy, login, 4);
    expect((await work(others, 5)).size).toBe(2);
    const heard = new Promise((resolve) => listener!.once('notification', resolve));
    await listener!.query('LISTEN news');
    expect((await work(others, 5)).size).toBe(1);
    await others[0]!.query('NOTIFY news');
    expect(await heard).toMatchObject({ channel: 'news' });
    expect(overruns(proxy)).toEqual([]);
  });
});
