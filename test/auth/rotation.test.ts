import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import {
  connect,
  failure,
  type Login,
  postgres,
  type RunningProxy,
  scalar,
  startProxy,
  uniqueName,
  waitFor,
  Wire,
} from '../support/index.js';
import { becomes, newLogin, outcome } from './logins.js';

/** A client that stays connected, so that the pool keeps its key and a server. */
async function warmUp(proxy: RunningProxy, login: Login) {
  const client = await proxy.connect(login);
  await scalar(client, 'SELECT 1');
  return client;
}

/** A database that the role may connect to only by its own grant. */
const guarded = await postgres.createDatabase();
await postgres.sql(`REVOKE CONNECT ON DATABASE ${guarded} FROM PUBLIC`);
async function grantedLogin() {
  const login = { ...(await newLogin()), database: guarded };
  await postgres.sql(`GRANT CONNECT ON DATABASE ${guarded} TO ${login.user}`);
  return login;
}

const REVOKE = `REVOKE CONNECT ON DATABASE ${guarded} FROM $role`;
const REVOCATIONS = [
  ['NOLOGIN', 'ALTER ROLE $role NOLOGIN'],
  ['a revoked CONNECT', REVOKE],
  ['DROP ROLE', `${REVOKE}; DROP ROLE $role`],
  ['a rename', 'ALTER ROLE $role RENAME TO old_$role'],
  ['a removed password', 'ALTER ROLE $role PASSWORD NULL'],
  ['an expiry', "ALTER ROLE $role VALID UNTIL '2001-01-01'"],
];
const change = (sql: string, { user }: Login) => postgres.sql(sql.replaceAll('$role', user));

describe('behind a warm pool', async () => {
  const TTL_MS = 100;
  const proxy = await startProxy({ auth: { cache: { ttl: `${TTL_MS}ms` } } });

  test.each([
    ...REVOCATIONS,
    ['a new password', "ALTER ROLE $role PASSWORD 'second'"],
    ['CONNECTION LIMIT 0', 'ALTER ROLE $role CONNECTION LIMIT 0'],
  ])(
    '%s refuses new logins within the TTL as PostgreSQL does, and keeps the connected',
    async (_, sql) => {
      const login = await grantedLogin();
      const connected = await warmUp(proxy, login);
      await change(sql, login);
      await sleep(TTL_MS);
      const { code, message, detail } = await failure(proxy.connect(login));
      await expect(connect(postgres, login)).rejects.toMatchObject({ code, message, detail });
      expect(connected.errors).toEqual([]);
    },
  );

  test('so does a database with CONNECTION LIMIT 0, or one that is half dropped', async () => {
    const login = await postgres.createLogin();
    await warmUp(proxy, login);
    const limit = (to: number) =>
      postgres.sql('UPDATE pg_database SET datconnlimit = $1 WHERE datname = $2', [
        to,
        login.database,
      ]);
    await limit(0);
    await sleep(TTL_MS);
    const { code, message } = await failure(proxy.connect(login));
    await expect(connect(postgres, login)).rejects.toMatchObject({ code, message });
    await limit(-2);
    expect(await outcome(proxy, login)).toBe('55000');
    await limit(-1);
    expect(await outcome(proxy, login)).toBe('ok');
  });

  test('connected clients work through a rotation, also on new servers once a key has come', async () => {
    const login = await newLogin();
    const old = await warmUp(proxy, login);
    await change("ALTER ROLE $role PASSWORD 'second'", login);
    expect(await scalar(old, 'SELECT current_user')).toBe(login.user);

    await sleep(TTL_MS);
    const fresh = await warmUp(proxy, { ...login, password: 'second' });
    await fresh.query('BEGIN');
    const held = await scalar(fresh, 'SELECT pg_backend_pid()');
    expect(await scalar(old, 'SELECT pg_backend_pid()')).not.toBe(held);
  });

  test("with no valid key, a client waits for one of the pool's servers", async () => {
    const login = await newLogin();
    const [first, second] = [await warmUp(proxy, login), await warmUp(proxy, login)];
    await change("ALTER ROLE $role PASSWORD 'second'", login);
    await first.query('BEGIN');
    const held = await scalar(first, 'SELECT pg_backend_pid()');
    const waiting = scalar(second, 'SELECT pg_backend_pid()');
    await waitFor(() =>
      proxy.metric('scrampool_client_connections', { user: login.user, state: 'waiting' }),
    );
    await first.query('COMMIT');
    expect(await waiting).toBe(held);
  });

  test('with no valid key and no server, a client is told to reconnect', async () => {
    const login = await newLogin();
    const client = await warmUp(proxy, login);
    await change("ALTER ROLE $role PASSWORD 'second'", login);
    // Another connect_query replaces the servers. Terminating them would disconnect the client.
    await proxy.reload({ pool: { connect_query: 'SELECT 1' } });
    const servers = () => proxy.metric('scrampool_server_connections', { user: login.user });
    await waitFor(async () => (await servers()) === 0);
    const { message, hint } = await failure(client.query('SELECT 1'));
    expect(`${message} ${hint}`).toMatch(/reconnect|connect again/i);
    await sleep(TTL_MS);
    expect(await outcome(proxy, { ...login, password: 'second' })).toBe('ok');
  });

  test('a new login gets no server that was opened while its role was a superuser', async () => {
    const login = await newLogin();
    const connected = await warmUp(proxy, login);
    await change(
      `ALTER ROLE $role SUPERUSER;
       SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '$role'`,
      login,
    );
    const servers = () => proxy.metric('scrampool_server_connections', { user: login.user });
    await waitFor(async () => (await servers()) === 0);
    await connected.query('SELECT 1');
    await change('ALTER ROLE $role NOSUPERUSER', login);
    await sleep(TTL_MS);
    for (const to of [postgres, proxy]) {
      const client = await connect(to, login);
      const attempt = client.query(`SET SESSION AUTHORIZATION ${postgres.superuser.user}`);
      expect((await failure(attempt)).code).toBe('42501');
    }
  });

  test("but a role whose default role is a superuser's keeps its servers", async () => {
    const login = await newLogin();
    const { user } = postgres.superuser;
    await change(`GRANT ${user} TO $role; ALTER ROLE $role SET role = ${user}`, login);
    const pid = async () => scalar(await proxy.connect(login), 'SELECT pg_backend_pid()');
    expect(await pid()).toBe(await pid());
  });

  test('when a name passes to another role, neither acts as the other', async () => {
    const login = await newLogin();
    const old = await warmUp(proxy, login);
    const oidOf = 'SELECT oid FROM pg_roles WHERE rolname = session_user';
    const oldOid = await scalar(old, oidOf);
    await change(
      "ALTER ROLE $role RENAME TO old_$role; CREATE ROLE $role LOGIN PASSWORD 'second'",
      login,
    );
    await sleep(TTL_MS);
    const fresh = await warmUp(proxy, { ...login, password: 'second' });
    const newOid = await scalar(fresh, oidOf);
    expect([undefined, oldOid]).not.toContain(newOid);
    expect(await scalar(old, oidOf).catch(() => 'refused')).not.toBe(newOid);
  });
});

describe('with a long TTL and notify_channel', async () => {
  const channel = uniqueName('Roles');
  const database = await postgres.createDatabase();
  const query = { ...postgres.superuser, database };
  const proxy = await startProxy({
    auth: { query, cache: { ttl: '1h', notify_channel: channel } },
  });
  await proxy.waitForLog('listening for credential changes');
  const notify = (role: string) =>
    postgres.sql('SELECT pg_notify($1, $2)', [channel, role], database);

  test('VALID UNTIL takes effect on time, with no lookup', async () => {
    const expiry = Date.now() + 1500;
    const login = await newLogin({ attributes: `VALID UNTIL '${new Date(expiry).toISOString()}'` });
    await outcome(proxy, login);
    const lookups = await proxy.metric('scrampool_credential_lookups_total');
    await sleep(Math.max(0, expiry - Date.now() + 5));
    expect(await outcome(proxy, login)).toBe('28P01');
    expect(await proxy.metric('scrampool_credential_lookups_total')).toBe(lookups);
  });

  test('a notification invalidates the role that it names, or all', async () => {
    const [named, unnamed] = [await grantedLogin(), await newLogin()];
    for (const login of [named, unnamed]) await warmUp(proxy, login);
    await change(REVOKE, named);
    await change('ALTER ROLE $role NOLOGIN', unnamed);
    expect(await outcome(proxy, named)).toBe('ok');
    await notify(named.user);
    await becomes('42501', proxy, named);
    expect(await outcome(proxy, unnamed)).toBe('ok');
    await notify('');
    await becomes('28000', proxy, unnamed);
  });

  test('the cache is emptied when the listener reconnects', async () => {
    const login = await newLogin();
    await warmUp(proxy, login);
    await change('ALTER ROLE $role NOLOGIN', login);
    const seen = proxy.logs.length;
    await postgres.sql(
      'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1',
      [database],
    );
    await proxy.waitForLog('listening for credential changes', seen);
    expect(await outcome(proxy, login)).toBe('28000');
  });
});

test('disconnect_revoked ends the sessions of revoked roles, and no others', async () => {
  const [rotated, trusted, operator] = [await newLogin(), await newLogin(), await newLogin()];
  const proxy = await startProxy(
    {
      auth: { disconnect_revoked: true, cache: { ttl: 0 }, hba_file: 'hba' },
      users: { [trusted.user]: { password: trusted.password } },
      admin: { users: [operator.user] },
    },
    { files: { hba: `host all ${trusted.user} all trust\nhost all all all scram-sha-256` } },
  );
  const bystanders = [await warmUp(proxy, rotated), await warmUp(proxy, trusted)];
  await change("ALTER ROLE $role PASSWORD 'second'", rotated);
  await change('ALTER ROLE $role PASSWORD NULL', trusted);

  const replaced = "ALTER ROLE $role RENAME TO old_$role; CREATE ROLE $role LOGIN PASSWORD 'x'";
  const revoked = [await proxy.connect({ ...operator, database: 'scrampool' })];
  await change('ALTER ROLE $role NOLOGIN', operator);
  for (const sql of [...REVOCATIONS.map(([, each]) => each!), replaced]) {
    const login = await grantedLogin();
    const client = await warmUp(proxy, login);
    await client.query('BEGIN');
    await change(sql, login);
    revoked.push(client);
  }
  for (const { errors } of revoked) {
    await waitFor(() => errors.length > 0);
    expect(errors[0]).toMatchObject({
      code: '57P01',
      message: expect.stringContaining('no longer'),
    });
  }
  for (const client of bystanders) expect(await scalar(client, 'SELECT 1')).toBe(1);
});

describe('logins without a password, under disconnect_revoked', async () => {
  const [forced, operator] = [await newLogin(), await newLogin()];
  const server = { host: postgres.host, port: postgres.port };
  const proxy = await startProxy(
    {
      databases: {
        [guarded]: server,
        forced: {
          ...server,
          dbname: 'postgres',
          force_user: forced.user,
          password: forced.password,
        },
      },
      auth: { disconnect_revoked: true, cache: { ttl: 0 }, hba_file: 'hba', file: 'users' },
      admin: { users: [operator.user] },
    },
    {
      files: {
        hba: 'host replication all all scram-sha-256\nhost all all all trust',
        users: '"listed" ""',
      },
    },
  );

  test('DROP ROLE also shuts the console and a force_user database', async () => {
    const logins = ['scrampool', 'forced'].map((database) => ({ ...operator, database }));
    const clients = await Promise.all(logins.map((login) => proxy.connect(login)));
    await change('DROP ROLE $role', operator);
    for (const login of logins) expect((await failure(proxy.connect(login))).code).toBe('28000');
    for (const { errors } of clients) await waitFor(() => errors.length > 0);
  });

  test('a name that is no role gets in if the file lists it', async () => {
    expect(await outcome(proxy, { user: 'listed', password: '', database: 'forced' })).toBe('ok');
  });

  test('physical replication needs no CONNECT', async () => {
    const login = { ...(await newLogin({ attributes: 'REPLICATION' })), database: guarded };
    const wire = await Wire.connect(proxy, { ...login, parameters: { replication: 'true' } });
    // Two more sessions that end show that two passes over the sessions have been made.
    for (let pass = 0; pass < 2; pass++) {
      const witness = { ...(await newLogin()), database: 'forced' };
      const { errors } = await proxy.connect(witness);
      await change('ALTER ROLE $role NOLOGIN', witness);
      await waitFor(() => errors.length > 0);
    }
    expect((await wire.query('IDENTIFY_SYSTEM')).status).toBe('I');
  });
});

test('a notification reaches the cache of every worker', async () => {
  const channel = uniqueName('roles');
  const workers = 2;
  const proxy = await startProxy({
    workers,
    auth: { cache: { ttl: '1h', notify_channel: channel } },
  });
  await waitFor(() => proxy.output.split('listening for credential changes').length > workers);
  const login = await newLogin();
  const lookups = () => proxy.metric('scrampool_credential_lookups_total');
  await waitFor(async () => (await outcome(proxy, login)) && (await lookups()) === workers);
  await change(`ALTER ROLE $role NOLOGIN; NOTIFY ${channel}, '$role'`, login);
  await waitFor(async () => (await outcome(proxy, login)) && (await lookups()) === 2 * workers);
  for (let turn = 0; turn < 2 * workers; turn++) expect(await outcome(proxy, login)).toBe('28000');
});
