import { describe, expect, test } from 'vitest';
import { formatVerifier, makeVerifier } from '../../src/scram/index.js';
import {
  connect,
  failure,
  postgres,
  scrampool,
  startPostgres,
  startProxy,
  startRelay,
  uniqueName,
} from '../support/index.js';
import { becomes, challengeFor, newLogin, outcome, verifierOf } from './logins.js';

describe('the lookup function', async () => {
  const proxy = await startProxy({ auth: { cache: { ttl: '1h' } } });
  const weak = formatVerifier({ ...(await makeVerifier('x')), iterations: 100 });

  test.each([
    ['an unknown role', 'DROP ROLE $role', 'does not exist on the server'],
    ['a superuser', 'ALTER ROLE $role SUPERUSER', '--allow-superusers'],
    ['no password', 'ALTER ROLE $role PASSWORD NULL', 'has no password'],
    ['an MD5 hash', `ALTER ROLE $role PASSWORD 'md5${'0'.repeat(32)}'`, 'only an MD5 hash'],
    ['a weak verifier', `ALTER ROLE $role PASSWORD '${weak}'`, '100 iterations'],
    ['an expired role', "ALTER ROLE $role VALID UNTIL '-infinity'", 'VALID UNTIL'],
  ])('%s fails like a wrong password, and the log says why', async (_, sql, cause) => {
    const login = await newLogin();
    await postgres.sql(sql.replace('$role', login.user));
    expect(await failure(proxy.connect(login))).toMatchObject({
      code: '28P01',
      message: `password authentication failed for user "${login.user}"`,
      detail: undefined,
      hint: undefined,
    });
    await proxy.waitForLog(new RegExp(`(?=.*${login.user}).*${cause}`));
  });

  test('text in rolpassword that is no hash locks the role, as on PostgreSQL', async () => {
    const login = { ...(await newLogin()), password: '*' };
    await postgres.sql("UPDATE pg_authid SET rolpassword = '*' WHERE rolname = $1", [login.user]);
    expect(await outcome(postgres, login)).toBe('28P01');
    expect(await outcome(proxy, login)).toBe('28P01');
    await proxy.waitForLog('neither a SCRAM verifier nor an MD5 hash');
  });

  test('takes any name as a name', async () => {
    const user = uniqueName(`Zoë'; -- "$1" \\`);
    const login = await newLogin({ user, attributes: "VALID UNTIL 'infinity'" });
    expect(await outcome(proxy, login)).toBe('ok');
  });

  test('caches a name that is unknown exactly like one that is known', async () => {
    const lookups = () => proxy.metric('scrampool_credential_lookups_total');
    for (const user of [(await newLogin()).user, uniqueName('unknown')]) {
      const before = await lookups();
      const [first, second] = await Promise.all([1, 2].map(() => challengeFor(proxy, user)));
      expect([second, await challengeFor(proxy, user)]).toEqual([first, first]);
      expect((await lookups()) - before).toBe(1);
    }
  });

  test('a failed proof makes it look again, whatever the TTL', async () => {
    const login = await newLogin();
    expect(await outcome(proxy, login)).toBe('ok');
    await postgres.sql(`ALTER ROLE ${login.user} PASSWORD 'second'`);
    expect(await outcome(proxy, { ...login, password: 'second' })).toBe('28P01');
    expect(await outcome(proxy, { ...login, password: 'second' })).toBe('ok');
  });

  test('a database works the moment that it is created', async () => {
    const login = { ...(await newLogin()), database: uniqueName('db') };
    expect(await outcome(proxy, login)).toBe('3D000');
    await postgres.createDatabase({ name: login.database });
    expect(await outcome(proxy, login)).toBe('ok');
    const closed = { ...login, database: 'template0' };
    expect(await outcome(proxy, closed)).toBe(await outcome(postgres, closed));
  });
});

test('mocks look like the real verifiers, alike on every replica, and each server has its own', async () => {
  const other = await startPostgres();
  const shape = { iterations: 10_000, salt: Buffer.alloc(24, 7) };
  const verifier = formatVerifier(await makeVerifier(other.lookup.password, shape));
  const login = await newLogin({ password: other.lookup.password });
  await other.installLookup();
  await other.createRole({ user: login.user, password: verifier });
  for (const role of ['postgres', other.lookup.user]) {
    await other.sql(`ALTER ROLE ${role} PASSWORD '${verifier}'`);
  }
  const databases = {
    postgres: { host: postgres.host, port: postgres.port },
    other: { host: other.host, port: other.port, dbname: 'postgres', auth_query: other.lookup },
  };
  const [one, two] = await Promise.all([startProxy({ databases }), startProxy({ databases })]);

  const mock = await challengeFor(one, 'unknown', 'other');
  expect([mock.iterations, mock.salt.length]).toEqual([10_000, 24]);
  expect(await challengeFor(two, 'unknown', 'other')).toEqual(mock);
  expect(await challengeFor(one, 'unknown too', 'other')).not.toEqual(mock);
  expect(await outcome(one, login)).toBe('ok');
  expect(await outcome(one, { ...login, database: 'other' })).toBe('ok');

  // A real role's salt differs between servers, unless the role is in the file.
  const auth = { mock_secret_file: 'secret' };
  for (const proxy of [one, two]) {
    proxy.dir.write('secret', 'a secret of enough length');
    await proxy.reload({ auth });
  }
  const names = Array.from({ length: 24 }, (_, index) => `unknown ${index}`);
  const sameEverywhere = async () => {
    const salts = (database: string) =>
      Promise.all(names.map(async (name) => (await challengeFor(one, name, database)).salt));
    const [here, nowhere] = [await salts('postgres'), await salts('not configured')];
    return here.filter((salt, index) => salt.equals(nowhere[index]!)).length;
  };
  expect(await sameEverywhere()).toBe(0);
  expect(await challengeFor(one, 'unknown', 'other')).not.toEqual(mock);
  expect(await challengeFor(two, 'unknown')).toEqual(await challengeFor(one, 'unknown'));
  one.dir.write('users', '"listed" "password"');
  await one.reload({ auth: { file: 'users' } });
  expect([0, names.length]).not.toContain(await sameEverywhere());
});

test("the lookup database's encoding and the lookup role's settings change no answer", async () => {
  const database = uniqueName('latin');
  await postgres.sql(
    `CREATE DATABASE ${database} TEMPLATE template0 ENCODING LATIN1 LC_COLLATE 'C' LC_CTYPE 'C'`,
  );
  const lookup = await postgres.createRole({ attributes: 'SUPERUSER' });
  await postgres.sql(`ALTER ROLE ${lookup.user} SET extra_float_digits = -14`);
  const proxy = await startProxy({ auth: { query: { ...lookup, database } } });
  const until = (ms: number) => `VALID UNTIL '${new Date(Date.now() + ms).toISOString()}'`;
  const valid = await newLogin({ user: uniqueName('zoë'), attributes: until(600_000) });
  const expired = await newLogin({ attributes: until(-600_000) });
  expect(await outcome(proxy, valid)).toBe('ok');
  expect(await outcome(proxy, expired)).toBe('28P01');
  await proxy.waitForLog('the password expired at');
});

describe('other ways to ask', async () => {
  const database = await postgres.createDatabase();
  const lookup = await postgres.createRole();
  const login = await newLogin();
  await postgres.sql(
    `CREATE SCHEMA own; CREATE TABLE own.users (name text, secret bytea, asked int DEFAULT 0);
     GRANT USAGE ON SCHEMA own TO ${lookup.user}; GRANT ALL ON own.users TO ${lookup.user};
     ALTER ROLE ${lookup.user} SET search_path = own`,
    [],
    database,
  );
  const sql = 'UPDATE users SET asked = asked + 1 WHERE name ILIKE $1 RETURNING name, secret';
  const entry = (auth_query: object) => ({
    host: postgres.host,
    port: postgres.port,
    dbname: 'postgres',
    auth_query,
  });
  const proxy = await startProxy({
    auth: { cache: { ttl: 0 } },
    databases: {
      custom: entry({ ...lookup, database, sql }),
      broken: entry({ ...lookup, database, sql: 'SELECT $1::text' }),
      authid: entry({ ...postgres.superuser, database }),
      uninstalled: entry({ ...lookup, database }),
      refused: entry({ ...lookup, password: 'wrong' }),
      unencrypted: entry({ ...lookup, tls: { mode: 'require' } }),
    },
  });
  const list = (name: string, secret: string | null) =>
    postgres.sql('INSERT INTO own.users VALUES ($1, $2)', [name, secret], database);

  test("a PgBouncer query may write, return bytea, and use its role's search_path", async () => {
    const custom = { ...login, database: 'custom' };
    expect(await outcome(proxy, custom)).toBe('28P01');
    await list(login.user, await verifierOf(login.user));
    expect(await outcome(proxy, custom)).toBe('ok');

    const [plain, empty] = [await newLogin(), await newLogin()];
    await list(plain.user, plain.password);
    await list(empty.user, null);
    expect(await outcome(proxy, { ...plain, database: 'custom' })).toBe('ok');
    expect(await outcome(proxy, { ...empty, database: 'custom' })).toBe('28P01');
  });

  test("another name's row lets nobody in", async () => {
    await list('Alice', 'password');
    const wrongCase = { user: 'alice', password: 'password', database: 'custom' };
    expect(await outcome(proxy, wrongCase)).toBe('28P01');
    await proxy.waitForLog('the row of another name');
  });

  test('a lookup role that may read pg_authid ignores a function that a stranger planted', async () => {
    const stranger = await postgres.createRole();
    await postgres.sql(`GRANT CREATE ON DATABASE ${database} TO ${stranger.user}`);
    const client = await connect(postgres, { ...stranger, database });
    await client.query(`CREATE SCHEMA scrampool;
      CREATE FUNCTION scrampool.lookup_v1(name) RETURNS int SECURITY DEFINER LANGUAGE sql AS 'SELECT 1';
      CREATE FUNCTION scrampool.mock_profile_v1() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'SELECT 1'`);
    expect(await outcome(proxy, { ...login, database: 'authid' })).toBe('ok');
    await client.query('DROP SCHEMA scrampool CASCADE');
  });

  test.each([
    ['broken', 'two columns'],
    ['refused', 'cannot connect'],
    ['unencrypted', 'does not offer TLS'],
    ['uninstalled', 'setup-sql --auth-user'],
  ])('a source that is %s fails the login at once, with the fix in the log', async (name, fix) => {
    expect(await outcome(proxy, { ...login, database: name })).toBe('08004');
    await proxy.waitForLog(fix);
  });

  test('installing the function needs no restart', async () => {
    const { stdout } = await scrampool(['setup-sql', '--auth-user', lookup.user]);
    await postgres.sql(stdout, [], database);
    expect(await outcome(proxy, { ...login, database: 'uninstalled' })).toBe('ok');
  });
});

describe('an outage of the source', () => {
  async function setUp(cache: object) {
    const relay = await startRelay(postgres);
    const databases = { '*': { host: relay.host, port: relay.port } };
    const proxy = await startProxy({ databases, auth: { cache: { ttl: 0, ...cache } } });
    const login = await newLogin();
    expect(await outcome(proxy, login)).toBe('ok');
    relay.onLink = (link) => link.cut();
    // The pool keeps its own link.
    for (const link of relay.links) {
      if (link.messages.toServer[0]?.body.includes('scrampool lookup')) link.cut();
    }
    return { proxy, login, recover: () => (relay.onLink = () => {}) };
  }

  test('makes a login wait until it is over', async () => {
    const { proxy, login, recover } = await setUp({});
    const waiting = outcome(proxy, login);
    await proxy.waitForLog('a credential source is unreachable');
    recover();
    expect(await waiting).toBe('ok');
  });

  test('a lookup that hangs times out, and is tried on a new connection', async () => {
    const relay = await startRelay(postgres);
    const databases = { '*': { host: relay.host, port: relay.port } };
    const proxy = await startProxy({ databases, auth: { query: { timeout: '1s' } } });
    await challengeFor(proxy, 'first');
    for (const link of relay.links) link.stall();
    expect(await outcome(proxy, await newLogin())).toBe('ok');
    await proxy.waitForLog('longer than auth.query.timeout');
  });

  test('is ridden out under stale_if_error, for roles that were seen', async () => {
    const { proxy, login, recover } = await setUp({ stale_if_error: '1h' });
    expect(await outcome(proxy, login)).toBe('ok');
    const stale = { result: 'stale' };
    expect(await proxy.metric('scrampool_credential_cache_requests_total', stale)).toBe(1);

    await proxy.reload({ listen: { login_timeout: '1s' } });
    expect(await outcome(proxy, await newLogin())).toBe('57P03');
    await proxy.reload({ listen: { login_timeout: '1m' } });
    expect(await outcome(proxy, { ...login, password: 'wrong' })).toBe('28P01');

    await postgres.sql(`ALTER ROLE ${login.user} NOLOGIN`);
    recover();
    await becomes('28000', proxy, login);
  });
});
