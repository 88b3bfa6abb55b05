// The cases of test/auth/fresh-logins.test.ts that need a proxy of their own.
import { expect, test } from 'vitest';
import { newLogin, outcome, rotate, terminate, verifierOf } from '../auth/logins.js';
import { backendOf, backends, connectMany, SERVER, untilBackends } from '../pools/load.js';
import {
  connect,
  failure,
  type Login,
  msg,
  postgres,
  scalar,
  startProxy,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';

async function withFile(logins: Login[], config: Record<string, unknown> = {}, cache = {}) {
  const lines = logins.map(async ({ user }) => `"${user}" "${await verifierOf(user)}"\n`);
  const auth = { file: 'users.txt', query: null, cache: { ttl: 0, ...cache } };
  const files = { 'users.txt': (await Promise.all(lines)).join('') };
  return startProxy({ pool: { size: 1 }, auth, ...config }, { files });
}

test('CONNECTION LIMIT 0 refuses the first login of a pool too', async () => {
  const login = await newLogin({ attributes: 'CONNECTION LIMIT 0' });
  expect(await outcome(await withFile([login]), login)).toBe(await outcome(postgres, login));
});

test('a confirming login replaces an idle server to stay within max_server_connections', async () => {
  const login = await newLogin({ attributes: 'CONNECTION LIMIT 1' });
  const databases = { '*': { ...SERVER, max_server_connections: 1 } };
  const capped = await withFile([login], { databases, pool: { size: 1, min_size: 1 } });
  const before = await backendOf(await capped.connect(login));
  expect(await backendOf(await capped.connect(login))).not.toBe(before);
  await postgres.sql(`ALTER ROLE ${login.user} NOLOGIN`);
  expect(await outcome(capped, login)).toBe('28000');
});

test('a confirming login stays within pool.size, and does not make the pool grow', async () => {
  const login = await newLogin();
  const sized = await withFile([login], { pool: { size: 2 } });
  const clients = await connectMany(sized, login, 3);
  await untilBackends(login, 1);

  for (const client of clients.slice(1)) await client.query('BEGIN; SELECT 1');
  for (const client of clients.slice(1)) await client.query('COMMIT');
  // A third connection would now be refused, and so could replace nothing.
  await postgres.sql(`ALTER ROLE ${login.user} CONNECTION LIMIT 2`);
  const before = await backends(login);
  await sized.connect(login);
  const after = await backends(login);
  expect([after.length, after.filter((pid) => before.includes(pid)).length]).toEqual([2, 1]);

  await rotate(login);
  for (let tries = 0; tries < 3; tries++) expect(await outcome(sized, login)).toBe('28P01');
  expect(await scalar(clients[0]!, 'SELECT 1')).toBe(1);
});

test('a client that got in on a 53300 runs nothing until a limit of 0 is ruled out', async () => {
  const login = await newLogin();
  const sized = await withFile([login], { pool: { size: 2 } });
  const holders = await connectMany(sized, login, 2);
  for (const holder of holders) await holder.query('BEGIN; SELECT 1');
  await postgres.sql(`ALTER ROLE ${login.user} CONNECTION LIMIT 0`);
  const late = await sized.connect(login);
  const refused = failure(late.query('SELECT 1'));
  await Promise.all(holders.map((holder) => holder.query('COMMIT')));
  expect((await refused).code).toBe('53300');
});

test('one login confirms a key for the TTL, until INVALIDATE', async () => {
  const [login, relay] = [await newLogin(), await startRelay(postgres)];
  let logins = 0;
  relay.onLink = () => logins++;
  const databases = { '*': { host: relay.host, port: relay.port, tls: { mode: 'disable' } } };
  const config = { databases, admin: { users: [login.user] } };
  const cached = await withFile([login], config, { ttl: '1h' });
  const burst = () => Promise.all(Array.from({ length: 5 }, () => outcome(cached, login)));
  expect([await burst(), logins]).toEqual([Array(5).fill('ok'), 1]);

  await rotate(login);
  const admin = await cached.connect({ ...login, database: 'pgbouncer' });
  await admin.query(`INVALIDATE ${login.user}`);
  await burst();
  expect([await burst(), logins]).toEqual([Array(5).fill('28P01'), 2]);
});

test('a login waits while the server cannot answer, unless stale_if_error allows', async () => {
  const [login, relay] = [await newLogin(), await startRelay(postgres)];
  const databases = { '*': { host: relay.host, port: relay.port } };
  const strict = await withFile([login], { databases });
  const lenient = await withFile([login], { databases }, { stale_if_error: '1h' });
  for (const each of [strict, lenient]) await each.connect(login);
  relay.refuse();
  await lenient.connect(login);
  let loggedIn = false;
  const waiting = strict.connect(login).then(() => (loggedIn = true));
  await waitFor(async () => (await strict.metric('scrampool_server_errors_total')) >= 3);
  expect(loggedIn).toBe(false);
  relay.resume();
  await waiting;
});

test('under force_user the forced role is confirmed', async () => {
  const [login, forced] = [await newLogin(), await postgres.createRole()];
  const entry = { ...SERVER, force_user: forced.user, password: forced.password };
  const forcing = await withFile([login], { databases: { '*': entry } });
  await forcing.connect(login);
  await postgres.sql(`DROP ROLE ${login.user}`);
  expect(await outcome(forcing, login)).toBe('ok');
  await postgres.sql(`ALTER ROLE ${forced.user} NOLOGIN`);
  expect(await outcome(forcing, login)).toBe('28000');
});

test('new defaults apply at once, in every worker, when the change went through the proxy', async () => {
  const [listed, lookedUp] = [await newLogin(), await newLogin()];
  const auth = { file: 'users.txt', cache: { ttl: '1h' } };
  const files = { 'users.txt': `"${listed.user}" "${await verifierOf(listed.user)}"` };
  const cached = await startProxy({ workers: 2, auth }, { files });
  for (const login of [listed, lookedUp]) {
    const admin = await cached.connect(login);
    for (const [value, sql] of [
      ['4MB', ''],
      ['5MB', "BEGIN; ALTER ROLE CURRENT_USER SET work_mem = '5MB'; COMMIT"],
      ['6MB', "DO $$ BEGIN EXECUTE format('ALTER USER %I SET work_mem = 6144', user); END $$"],
    ]) {
      await admin.query(sql!);
      for (let worker = 0; worker < 2; worker++)
        expect(await scalar(await cached.connect(login), 'SHOW work_mem')).toBe(value);
    }
  }
});

test('new defaults apply at once from a stored function, and from the middle of a pipeline', async () => {
  const login = await postgres.createLogin();
  const cached = await startProxy({ auth: { cache: { ttl: '1h' } } });
  const workMem = async () => scalar(await cached.connect(login), 'SHOW work_mem');
  const alter = (value: string) => `ALTER ROLE CURRENT_USER SET work_mem = '${value}'`;
  const [admin, locker] = [await Wire.connect(cached, login), await connect(postgres, login)];
  await locker.query('SELECT pg_advisory_lock(1)');
  await admin.query(`CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$ ${alter('5MB')} $$`);
  await admin.query('SELECT f()');
  expect(await workMem()).toBe('5MB');
  await admin.query(`${alter('6MB')}; COMMIT; BEGIN`);
  expect(await workMem()).toBe('6MB');
  await admin.query('COMMIT');
  await admin.exchange(msg.query(alter('7MB')), msg.query('SELECT pg_advisory_xact_lock(1)'));
  expect(await workMem()).toBe('7MB');
});

test('a terminated intruder cannot reconnect on what is cached', async () => {
  const [listed, lookedUp] = [await newLogin(), await newLogin()];
  const auth = { file: 'users.txt', cache: { ttl: '1h' } };
  const files = { 'users.txt': `"${listed.user}" "${await verifierOf(listed.user)}"` };
  const cached = await startProxy({ auth }, { files });
  for (const login of [listed, lookedUp]) {
    const intruder = await Wire.connect(cached, login);
    await intruder.query('BEGIN; SELECT 1');
    await rotate(login);
    await terminate(login);
    await intruder.readToEnd();
    expect(await outcome(cached, login)).toBe('28P01');
  }
});

test('a terminated server disconnects in every worker, under a long TTL and a file that lags', async () => {
  const [listed, lookedUp, unchanged] = [await newLogin(), await newLogin(), await newLogin()];
  const auth = { file: 'users.txt', cache: { ttl: '1h' } };
  const files = { 'users.txt': `"${listed.user}" "${await verifierOf(listed.user)}"` };
  const cached = await startProxy({ workers: 2, pool: { size: 1 }, auth }, { files });
  const bystander = await cached.connect(unchanged);
  await terminate(unchanged);
  for (const login of [listed, lookedUp]) {
    const intruders = [await cached.connect(login), await cached.connect(login)];
    await intruders[0]!.query('SELECT 1');
    await rotate(login);
    await terminate(login);
    for (const { errors } of intruders)
      expect(await waitFor(() => errors[0])).toMatchObject({ code: '57P01' });
  }
  expect(await scalar(bystander, 'SELECT 1')).toBe(1);
});

test.each([1, 2])(
  "a terminated server disconnects in the role's pools that have no server: %i workers",
  async (workers) => {
    const [listed, lookedUp, unchanged] = [await newLogin(), await newLogin(), await newLogin()];
    const dbname = await postgres.createDatabase();
    const target = { host: postgres.host, port: postgres.port };
    const databases = {
      postgres: target,
      quiet: { ...target, dbname, timeouts: { server_idle: '50ms' } },
    };
    const files = { 'users.txt': `"${listed.user}" "${await verifierOf(listed.user)}"` };
    const proxy = await startProxy({ workers, databases, auth: { file: 'users.txt' } }, { files });
    const quietBackends = 'SELECT FROM pg_stat_activity WHERE usename = $1 AND datname = $2';
    const idleWithoutServer = async (login: Login) => {
      const client = await proxy.connect({ ...login, database: 'quiet' });
      await (await proxy.connect(login)).query('SELECT 1');
      await waitFor(
        async () => (await postgres.sql(quietBackends, [login.user, dbname])).length === 0,
      );
      return client;
    };
    const bystander = await idleWithoutServer(unchanged);
    await terminate(unchanged);
    for (const login of [listed, lookedUp]) {
      const { errors } = await idleWithoutServer(login);
      await rotate(login);
      await terminate(login);
      expect(await waitFor(() => errors[0])).toMatchObject({ code: '57P01' });
    }
    expect(await scalar(bystander, 'SELECT 1')).toBe(1);
  },
);
