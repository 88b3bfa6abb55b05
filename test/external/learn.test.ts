import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { BUNDLED_MAIN } from '../../tools/system/paths.js';
import { isReady } from '../../tools/system/ports.js';
import { logIn, startManaged } from '../auth/managed.js';
import { connectAt, killWorker, workerOf } from '../cluster/processes.js';
import {
  failure,
  freePort,
  libpqEnvironment,
  LOOPBACK,
  PG_MAJOR,
  QUICK_START,
  ROOT,
  run,
  scalar,
  start,
  startPostgres,
  startProxy,
  startRelay,
  waitFor,
} from '../support/index.js';

const { server, certificate, sql, role, entry, url } = await startManaged({
  hba: [
    'hostssl all token_forced,token_lookup all password',
    'host all all all scram-sha-256',
    'host replication all all scram-sha-256',
  ],
});
const LEARN = { query: null, learn: true };

describe('one command', async () => {
  const to = { host: LOOPBACK, port: await freePort() };
  const httpPort = await freePort();
  const flags = ['--upstream', url, '--tls-cert', certificate.certFile];
  // The image is configured by variables.
  const env = {
    ...QUICK_START,
    SCRAMPOOL_LEARN: 'true',
    SCRAMPOOL_TLS_KEY: certificate.keyFile,
    SCRAMPOOL_LISTEN: `${to.port}`,
    SCRAMPOOL_HTTP: `${httpPort}`,
  };
  const PSYCOPG = `import psycopg
for _ in range(2):
    with psycopg.connect() as conn: print(conn.execute("SELECT current_user").fetchone()[0])`;
  const JDBC = join(ROOT, 'test/external/drivers/programs/WhoJdbc.java');

  test.each([
    ['psycopg 3', '/usr/bin/python3', ['-c', PSYCOPG], []],
    ['pgjdbc', 'java', ['-cp', '/usr/share/java/postgresql.jar', JDBC], ['--learn']],
  ])('serves %s, which is asked for its password once', async (_, command, args, more) => {
    const proxy = start(process.execPath, [BUNDLED_MAIN, 'run', ...flags, ...more], {
      env: { ...env, ...(more.length > 0 && { SCRAMPOOL_LEARN: 'false' }) },
    });
    await proxy.until(() => isReady(httpPort));
    const login = await role();
    expect(await run(command, args, { env: libpqEnvironment(to, login) })).toMatchObject({
      code: 0,
      stdout: `${login.user}\n`.repeat(2),
    });
    await proxy.stop();
    expect(proxy.output.match(/(?<="tls":"TLS[^}]*"method":")[\w-]+/g)).toEqual([
      'password',
      expect.stringContaining('scram-sha-256'),
    ]);
  });
});

test('every worker knows what one has learned, a replacement and a new password too', async () => {
  const auth = { ...LEARN, cache: { ttl: 0 } };
  const proxy = await startProxy({ workers: 2, databases: { '*': entry }, auth }, { server });
  const asked = () => proxy.metric('scrampool_logins_total', { method: 'password' });
  const login = await role();
  const first = await proxy.connect(login);
  const other = 3 - workerOf(first);
  await connectAt(proxy, other, login);
  await killWorker(proxy, other)();
  await connectAt(proxy, other, login);
  expect(await asked()).toBe(1);

  await sql(`ALTER ROLE ${login.user} PASSWORD 'second'`);
  for (const worker of [1, 2]) await connectAt(proxy, worker, { ...login, password: 'second' });
  expect(await asked()).toBe(2);
  expect(await scalar(first, 'SELECT current_user')).toBe(login.user);
});

test('wrong passwords are throttled before they reach PostgreSQL', async () => {
  const proxy = await startProxy({ databases: { '*': entry }, auth: LEARN }, { server });
  const login = await role();
  const guess = (at: number) => logIn(proxy, { ...login, password: `guess ${at}` });
  for (let at = 0; at < 8; at++) expect(await guess(at)).toBe('password 28P01');
  const startedAt = performance.now();
  expect(await logIn(proxy, login)).toBe('password ok');
  // The ninth verdict is held back for 800 ms, and load can only lengthen that.
  expect(performance.now() - startedAt).toBeGreaterThan(750);
});

test("the catalog keeps a function's setting with its client", async () => {
  const pool = { size: 1 };
  const proxy = await startProxy({ databases: { '*': entry }, auth: LEARN, pool }, { server });
  const login = await role();
  await server.sql(`CREATE FUNCTION public.enter() RETURNS text LANGUAGE sql
    AS $$ SELECT set_config('app.tenant', 'seven', false) $$`);
  const [own, neighbour] = [await proxy.connect(login), await proxy.connect(login)];
  await own.query('SELECT enter()');
  const TENANT = "SELECT current_setting('app.tenant', true)";
  expect([await scalar(neighbour, TENANT), await scalar(own, TENANT)]).toEqual([null, 'seven']);
});

test('disconnect_revoked ends the clients of a NOLOGIN role, and not those of a rotated one', async () => {
  const auth = { ...LEARN, disconnect_revoked: true };
  const proxy = await startProxy({ databases: { '*': entry }, auth }, { server });
  const [rotated, locked] = [await role(), await role()];
  const [stays, goes] = [await proxy.connect(rotated), await proxy.connect(locked)];
  await sql(`ALTER ROLE ${rotated.user} PASSWORD 'second'`);
  await proxy.waitForLog('forgot a learned role');
  await sql(`ALTER ROLE ${locked.user} NOLOGIN`);
  await waitFor(() => goes.errors.length > 0);
  expect(await scalar(stays, 'SELECT 1')).toBe(1);
});

test('a console login is refused while the host hangs, and a listed user gets in', async () => {
  const relay = await startRelay(server);
  const operator = { ...(await role()), database: 'scrampool' };
  const listed = { user: 'listed', password: 'secret', database: 'scrampool' };
  const proxy = await startProxy(
    {
      listen: { login_timeout: 0 },
      timeouts: { server_connect: '1h' },
      databases: { '*': { host: relay.host, port: relay.port } },
      auth: { ...LEARN, file: 'users', cache: { ttl: 0, stale_if_error: '1h' } },
      admin: { users: [operator.user, listed.user] },
    },
    { files: { users: '"listed" "secret"\n' } },
  );
  expect(await logIn(proxy, operator)).toBe('password ok');
  relay.mode = 'stall';
  expect(await failure(proxy.connect(operator))).toMatchObject({
    code: '57P03',
    hint: expect.stringContaining('auth.file'),
  });
  expect(await logIn(proxy, listed)).toBe('scram ok');
});

describe('a token in a password_file', () => {
  // Before PostgreSQL 14 a password message has at most 1,000 bytes, or a verifier is made from fewer.
  const newToken = () =>
    `host/?Signature=${randomBytes(PG_MAJOR < 14 ? 300 : 4000).toString('base64')}%`;

  test('logs the forced and the lookup role in, and may be rewritten in place', async () => {
    const token = newToken();
    const users = ['token_forced', 'token_lookup'];
    for (const user of users) await role(user, token);
    const client = { ...(await role()), database: 'shared' };
    const shared = { ...entry, dbname: 'postgres', force_user: users[0], password_file: 'token' };
    const query = { user: users[1], password_file: 'token' };
    const proxy = await startProxy(
      { databases: { shared }, auth: { query, learn: true, cache: { ttl: 0 } } },
      { files: { token: `${token}\n` } },
    );
    expect(await scalar(await proxy.connect(client), 'SELECT current_user')).toBe(users[0]);

    const next = newToken();
    for (const user of users) await sql(`ALTER ROLE ${user} PASSWORD '${next}'`);
    proxy.dir.write('token', '');
    await server.sql(
      'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = ANY($1)',
      [users],
    );
    const login = logIn(proxy, client);
    await sql('SELECT pg_sleep(0.3)');
    proxy.dir.write('token', `${next}\n`);
    expect(await login).toBe('scram ok');
    for (const each of [token, next]) expect(proxy.output).not.toContain(each.slice(16, 40));
  });
});

test('with no lookup role, a role is learned from the primary and follows a failover', async () => {
  const standby = await startPostgres({ standbyOf: server, tls: certificate });
  const hosts = [standby, server].map(({ host, port }) => `${host}:${port}`);
  const proxy = await startProxy({
    databases: { '*': { hosts, tls: entry.tls } },
    auth: { ...LEARN, cache: { ttl: 0 } },
  });
  const [early, late] = [await role(), await role()];
  const hasReplayed = async () => (await logIn(standby, late)) === 'scram ok';
  await waitFor(hasReplayed);
  await standby.sql('SELECT pg_wal_replay_pause()');
  await sql(`ALTER ROLE ${early.user} PASSWORD 'second'`);
  // A login that is refused after its proof does not show whether the host is a standby.
  expect(await logIn(proxy, { ...early, database: 'missing' })).toBe('password 28P01');
  // Earlier versions do not say at login that they are a standby.
  if (PG_MAJOR >= 14) expect(await logIn(proxy, early)).toBe('password 28P01');
  const rotated = { ...early, password: 'second' };
  expect(await scalar(await proxy.connect(rotated), 'SELECT pg_is_in_recovery()')).toBe(false);

  await standby.sql('SELECT pg_wal_replay_resume()');
  await waitFor(async () => (await logIn(standby, rotated)) === 'scram ok');
  await server.stop();
  await standby.promote();
  expect(await logIn(proxy, rotated)).toBe('scram ok');
  expect(await logIn(proxy, late)).toBe('password ok');
});
