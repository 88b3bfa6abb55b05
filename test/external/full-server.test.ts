import type pg from 'pg';
import { describe, expect, test } from 'vitest';
import { outcome } from '../auth/logins.js';
import { logIn } from '../auth/managed.js';
import { codeOf, createRoles } from '../pools/crowd.js';
import { connectMany, work } from '../pools/load.js';
import {
  connect,
  failure,
  type Login,
  scalar,
  startPostgres,
  startProxy,
  waitFor,
} from '../support/index.js';

/** Leaves 12 for roles that are no superusers. PostgreSQL 10 counts WAL senders among them. */
const server = await startPostgres({ settings: { max_connections: 15, max_wal_senders: 0 } });
const ROOM = 12;

const roles = await createRoles(server, 'tenant', 14);
const [busy, other, operator] = roles as [Login, Login, Login];

async function sessions(where = 'true') {
  const sql = `SELECT pid FROM pg_stat_activity WHERE usename <> 'postgres' AND ${where}`;
  return (await server.sql(sql)).map(({ pid }) => pid as number);
}

const LOOKUPS = "application_name = 'scrampool lookup'";

/** On the small server, once the last test's connections have gone and the lookups' are there. */
async function start(config: Parameters<typeof startProxy>[0] = {}) {
  await waitFor(async () => (await sessions()).length === 0);
  const proxy = await startProxy(config, { server });
  await waitFor(async () => (await sessions(LOOKUPS)).length === (config.workers ?? 1));
  return proxy;
}

/** Takes every free slot, and the lookups' too, as another application would. */
async function crowdOut(lookups = false) {
  const outsiders: pg.Client[] = [];
  const { user } = server.lookup;
  if (lookups) {
    await server.sql(`ALTER ROLE ${user} CONNECTION LIMIT 0`);
    await server.sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE ${LOOKUPS}`);
  }
  await waitFor(async () => {
    await connect(server, roles.at(-1)!).then(
      (client) => outsiders.push(client),
      () => {},
    );
    return (await sessions(`usename <> '${user}' OR ${!lookups} AND ${LOOKUPS}`)).length >= ROOM;
  });
  await server.sql(`ALTER ROLE ${user} CONNECTION LIMIT -1`);
  return outsiders;
}

describe('when PostgreSQL is full', () => {
  test.each([1, 2])('of idle servers, everyone still gets in, with %i workers', async (workers) => {
    const proxy = await start({ workers, admin: { users: [operator.user] } });
    await work(await connectMany(proxy, busy, 16), 4, 0.05);
    await proxy.waitForLog('"code":"53300"');
    for (const login of roles.slice(3, 7)) expect(await outcome(proxy, login)).toBe('ok');
    const admin = await proxy.connect({ ...operator, database: 'scrampool' });
    expect((await admin.query('SHOW POOLS')).rows.map(({ user }) => user)).toContain(busy.user);
    expect((await proxy.get('/readyz')).status).toBe(200);
  });

  test('a lookup connection that was lost takes the place of an idle server', async () => {
    const proxy = await start();
    const clients = await connectMany(proxy, busy, 3);
    for (const sql of ['BEGIN', 'COMMIT']) for (const client of clients) await client.query(sql);
    await crowdOut(true);
    expect(await outcome(proxy, other)).toBe('ok');
    for (const client of clients) expect(await scalar(client, 'SELECT 1')).toBe(1);
  });

  test('of others, lookups take turns on the connection that is kept', async () => {
    const proxy = await start({ admin: { users: roles.map(({ user }) => user) } });
    const kept = await sessions(LOOKUPS);
    await crowdOut();
    await Promise.all(roles.map((login) => proxy.connect({ ...login, database: 'scrampool' })));
    expect(await sessions(LOOKUPS)).toEqual(kept);
    expect(proxy.output).not.toContain('a credential source is unreachable');
  });

  test('the console takes no outdated password, however long the TTL', async () => {
    const auth = { cache: { ttl: '1h', stale_if_error: '1h' } };
    const proxy = await start({ auth, admin: { users: [operator.user] } });
    const old = { ...operator, database: 'scrampool' };
    await crowdOut();
    expect(await logIn(proxy, old)).toBe('scram ok');
    await server.sql(`ALTER ROLE ${operator.user} PASSWORD 'another'`);
    await expect.poll(() => logIn(proxy, old)).toBe('scram 28P01');
    expect(await logIn(proxy, { ...old, password: 'another' })).toBe('scram ok');
    await server.sql(`ALTER ROLE ${operator.user} PASSWORD '${operator.password}'`);
  });

  test('an operator who cannot be checked is told so, and does not wait', async () => {
    const auth = { cache: { stale_if_error: '1h' } };
    const listen = { login_timeout: 0 };
    const proxy = await start({ auth, listen, admin: { users: [operator.user] } });
    const login = { ...operator, database: 'scrampool' };
    expect(await logIn(proxy, login)).toBe('scram ok');
    await crowdOut(true);
    await expect.poll(() => logIn(proxy, login)).toBe('scram 57P03');
    expect((await failure(proxy.connect(login))).message).toContain(
      'cannot check this console login',
    );
  });

  test('a role is learned, and the console reached, with no lookup role', async () => {
    await waitFor(async () => (await sessions()).length === 0);
    const auth = { query: null, learn: true };
    const proxy = await startProxy({ auth, admin: { users: [operator.user] } }, { server });
    await crowdOut();
    const login = { ...operator, database: 'scrampool' };
    expect([await logIn(proxy, login), await logIn(proxy, login)]).toEqual([
      'password ok',
      'scram ok',
    ]);
  });

  test('a wait that times out names the cause', async () => {
    const proxy = await start({ pool: { wait_timeout: '500ms' } });
    await crowdOut();
    const { message } = await failure(connect(server, busy));
    const error = await failure(proxy.connect(busy));
    expect(error).toMatchObject({ code: '53300', detail: expect.stringContaining(message) });
  });

  test('/readyz fails until the lookup connection can open again', async () => {
    const proxy = await start({ workers: 2 });
    const outsiders = await crowdOut(true);
    await expect
      .poll(() => proxy.get('/readyz'))
      .toEqual({ status: 503, body: 'lookup refused\n' });
    for (const outsider of outsiders) await outsider.end();
    await expect.poll(() => proxy.get('/readyz')).toEqual({ status: 200, body: 'ready\n' });
  });

  test('listeners leave room for queries', async () => {
    const proxy = await start();
    const codes = [];
    for (const login of roles) {
      const client = await proxy.connect(login);
      codes.push(await client.query('LISTEN news').then(() => 'ok', codeOf));
    }
    expect(new Set(codes)).toEqual(new Set(['ok', '53300']));
    expect(await outcome(proxy, busy)).toBe('ok');
  });
});
