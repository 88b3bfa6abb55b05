import type pg from 'pg';
import { describe, expect, test } from 'vitest';
import { backendOf, backends } from '../pools/load.js';
import {
  connect,
  failure,
  type Login,
  PG_MAJOR,
  postgres,
  scalar,
  startProxy,
  uniqueName,
  waitFor,
} from '../support/index.js';
import {
  newLogin,
  outcome,
  rotate,
  startVerifierService,
  terminate,
  verifierOf,
} from './logins.js';

// With a TTL of 0 each login must see the present, so no test waits for a cache.
const UNCACHED = { ttl: 0 };
const proxy = await startProxy({ pool: { size: 1 }, auth: { cache: UNCACHED } });

const withOptions = (login: Login, options: string) => ({ ...login, options });
const show = (client: pg.ClientBase, name: string) => scalar(client, `SHOW ${name}`);
const occupy = (client: pg.ClientBase) => client.query('BEGIN; SELECT 1');

describe('a startup value that the role may no longer set', () => {
  test.each(['idle', 'busy'])('refuses the login: role, with the pool %s', async (state) => {
    const login = await newLogin();
    const { user: admin } = await postgres.createRole();
    await postgres.sql(`GRANT ${admin} TO ${login.user}`);
    const asAdmin = withOptions(login, `-c role=${admin}`);
    const earlier = await proxy.connect(asAdmin);
    if (state === 'busy') await occupy(earlier);
    await proxy.connect(asAdmin);

    await postgres.sql(`REVOKE ${admin} FROM ${login.user}`);
    const { code, message } = await failure(connect(postgres, asAdmin));
    expect(await failure(proxy.connect(asAdmin))).toMatchObject({ code, message });
    expect(await scalar(earlier, 'SELECT current_user')).toBe(admin);
  });

  test.skipIf(PG_MAJOR < 15).each(['idle', 'busy'])(
    'refuses the login: a granted parameter, with the pool %s',
    async (state) => {
      const login = await newLogin();
      await postgres.sql(`GRANT SET ON PARAMETER log_parser_stats TO ${login.user}`);
      const quiet = withOptions(login, '-c log_parser_stats=off');
      const earlier = await proxy.connect(quiet);
      if (state === 'busy') await occupy(earlier);
      await postgres.sql(`REVOKE SET ON PARAMETER log_parser_stats FROM ${login.user}`);
      const { code, message } = await failure(connect(postgres, quiet));
      expect(await failure(proxy.connect(quiet))).toMatchObject({ code, message });
    },
  );
});

describe('where the source cannot know', async () => {
  const CHANGES = {
    'a new password': (user: string) => `ALTER ROLE ${user} PASSWORD 'another'`,
    NOLOGIN: (user: string) => `ALTER ROLE ${user} NOLOGIN`,
    'VALID UNTIL': (user: string) => `ALTER ROLE ${user} VALID UNTIL '2001-01-01'`,
    'CONNECTION LIMIT 0': (user: string) => `ALTER ROLE ${user} CONNECTION LIMIT 0`,
    'REVOKE CONNECT': (user: string) => `REVOKE CONNECT ON DATABASE ${database} FROM ${user}`,
  };
  const database = await postgres.createDatabase();
  await postgres.sql(`REVOKE CONNECT ON DATABASE ${database} FROM PUBLIC`);
  const admitted = async (attributes = '') => {
    const login = { ...(await postgres.createRole({ attributes })), database };
    await postgres.sql(`GRANT CONNECT ON DATABASE ${database} TO ${login.user}`);
    return login;
  };

  // Every source gives the verifier that the role began with, from a copy.
  const service = await startVerifierService();
  const copies = uniqueName('copies');
  await postgres.installLookup();
  await postgres.sql(
    `CREATE TABLE ${copies} (name text, secret text); GRANT SELECT ON ${copies} TO PUBLIC`,
  );
  const http = { url: service.url };
  const sources = {
    HTTP: { http, query: null },
    status_only: { http, query: { status_only: true } },
    'an own query': { query: { sql: `SELECT * FROM ${copies} WHERE name = $1` } },
  };
  const proxies = Object.fromEntries(
    await Promise.all(
      Object.entries(sources).map(async ([name, auth]) => {
        const config = { pool: { size: 1 }, admin: { users: [copies] } };
        return [name, await startProxy({ ...config, auth: { ...auth, cache: UNCACHED } })] as const;
      }),
    ),
  );
  const publish = async (login: Login) => {
    const verifier = await verifierOf(login.user);
    service.answers.set(login.user, { verifier });
    await postgres.sql(`INSERT INTO ${copies} VALUES ($1, $2)`, [login.user, verifier]);
    return login;
  };

  test.each(Object.entries(CHANGES))('%s refuses logins, and spares clients', async (_, change) => {
    const login = await publish(await admitted());
    const clients = await Promise.all(Object.values(proxies).map((each) => each.connect(login)));
    await postgres.sql(change(login.user));
    const expected = await outcome(postgres, login);
    expect(expected).not.toBe('ok');
    for (const [name, each] of Object.entries(proxies))
      expect(await outcome(each, login), name).toBe(expected);
    for (const client of clients) expect(await scalar(client, 'SELECT 1')).toBe(1);
  });

  test('a busy pool lets the right password in and keeps the old one out', async () => {
    const login = await publish(await admitted());
    await occupy(await proxies.HTTP!.connect(login));
    await proxies.HTTP!.connect(login);
    await postgres.sql(CHANGES['a new password'](login.user));
    const { code, message } = await failure(connect(postgres, login));
    expect(await failure(proxies.HTTP!.connect(login))).toMatchObject({ code, message });
  });

  test('53300 confirms the key, and a busy pool checks the rest before the first query', async () => {
    const login = await publish(await admitted('CONNECTION LIMIT 1'));
    const first = await proxies.HTTP!.connect(login);
    const backend = await backendOf(first);
    expect(await backendOf(await proxies.HTTP!.connect(login))).toBe(backend);

    await occupy(first);
    await postgres.sql(CHANGES['CONNECTION LIMIT 0'](login.user));
    const late = await proxies.HTTP!.connect(login);
    const refused = failure(late.query('SELECT 1'));
    await first.query('COMMIT');
    expect((await refused).code).toBe('53300');
    expect(await backendOf(first)).toBe(backend);
  });

  test('a console user who is not in the file is confirmed', async () => {
    const login = await publish(await newLogin({ user: copies }));
    const toConsole = { ...login, database: 'pgbouncer' };
    for (const each of Object.values(proxies)) await each.connect(toConsole);
    await postgres.sql(CHANGES['a new password'](login.user));
    for (const each of Object.values(proxies))
      expect((await failure(each.connect(toConsole))).code).toBe('28P01');
  });
});

describe('role and database defaults', () => {
  test('reach a new login, while a session keeps those that it began with', async () => {
    const login = await postgres.createLogin();
    const { user, database } = login;
    const { user: other } = await postgres.createRole();
    await postgres.sql(`GRANT ${other} TO ${user}; ALTER ROLE ${user} SET search_path = one, "Two";
      ALTER ROLE ${user} SET app.removed = 'a=b'; ALTER DATABASE ${database} SET work_mem = 7168`);
    const generations: [pg.ClientBase, pg.ClientBase][] = [];
    for (const change of [
      `ALTER ROLE ${user} SET default_transaction_read_only = on; ALTER ROLE ${user} RESET app.removed;
       ALTER ROLE ${user} SET search_path = three; ALTER DATABASE ${database} SET TimeZone = 'Asia/Tokyo'`,
      `ALTER ROLE ${user} RESET ALL; ALTER ROLE ${user} SET role = ${other};
       ALTER ROLE ${user} IN DATABASE ${database} SET work_mem = '9MB'`,
      '',
    ]) {
      generations.push([await proxy.connect(login), await connect(postgres, login)]);
      await postgres.sql(change);
    }
    const state = `SELECT current_user, coalesce(current_setting('app.removed', true), ''), array_agg(setting)
      FROM pg_settings WHERE name IN ('search_path', 'work_mem', 'TimeZone', 'transaction_read_only')`;
    for (const step of ['', "SET work_mem = '1MB'", 'RESET ALL', 'RESET ROLE', 'DISCARD ALL']) {
      for (const [pooled, direct] of generations) {
        // PostgreSQL 10 drops a default role in DISCARD ALL.
        for (const client of [pooled, direct]) await client.query(step);
        if (step === 'DISCARD ALL') await direct.query('RESET ROLE');
      }
      for (const [pooled, direct] of generations)
        expect((await pooled.query(state)).rows, step).toEqual((await direct.query(state)).rows);
    }
  });

  test('give a default role only to a login that may still take it', async () => {
    const login = await newLogin();
    const { user: admin } = await postgres.createRole();
    await postgres.sql(`ALTER ROLE ${login.user} SET role = ${admin}`);
    const grant = `GRANT ${admin} TO ${login.user}`;
    for (const change of [grant, `REVOKE ${admin} FROM ${login.user}`, grant]) {
      await postgres.sql(change);
      const [pooled, direct] = [await proxy.connect(login), await connect(postgres, login)];
      expect(await show(pooled, 'role'), change).toBe(await show(direct, 'role'));
    }
  });

  test('do not change under a session whose server is replaced', async () => {
    const login = await newLogin();
    const [pooled, direct] = [await proxy.connect(login), await connect(postgres, login)];
    await postgres.sql(`ALTER ROLE ${login.user} SET search_path = elsewhere;
      ALTER ROLE ${login.user} SET session_preload_libraries = plpgsql;
      ALTER ROLE ${login.user} SET plpgsql.check_asserts = off`);
    await postgres.sql('SELECT pg_terminate_backend($1)', [await backendOf(pooled)]);
    await waitFor(async () => (await backends(login)).length === 1);
    await direct.query('DO $$ BEGIN END $$');
    for (const name of ['search_path', 'plpgsql.check_asserts'])
      expect(await show(pooled, name)).toBe(await show(direct, name));
  });

  test('reach a new login while the pool is busy', async () => {
    const login = await newLogin();
    const earlier = await proxy.connect(login);
    await occupy(earlier);
    await postgres.sql(`ALTER ROLE ${login.user} SET default_transaction_read_only = on`);
    const later = await proxy.connect(login);
    await earlier.query('COMMIT');
    expect((await failure(later.query('CREATE TEMP TABLE t ()'))).code).toBe('25006');
    expect(await show(earlier, 'transaction_read_only')).toBe('off');
  });
});

test('a terminated server disconnects the clients with an outdated password, and no others', async () => {
  const login = await newLogin();
  const intruder = await proxy.connect(login);
  const owner = await proxy.connect(await rotate(login));
  expect(await scalar(intruder, 'SELECT 1')).toBe(1);
  await terminate(login);
  expect(await waitFor(() => intruder.errors[0])).toMatchObject({ code: '57P01' });
  expect(await scalar(owner, 'SELECT 1')).toBe(1);
});
