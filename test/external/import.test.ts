import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import {
  type Address,
  connect,
  failure,
  type Login,
  makeAuthority,
  makeCertificate,
  scalar,
  scrampool,
  startPostgres,
  tempDir,
} from '../support/index.js';
import { startFromIni } from './beside-pgbouncer.js';

const DEBIAN_SAMPLE = '/etc/pgbouncer/pgbouncer.ini';

const server = await startPostgres({ hba: ['host all all all md5'] });
const app = await server.createLogin({ user: 'app' });
const { database } = app;
const [lookup, old, report, batch, banned] = await Promise.all(
  ['lookup', 'old', 'report', 'batch', 'banned'].map(async (user) => ({
    ...(await server.createRole({ user })),
    database,
  })),
);
await server.sql(`SET password_encryption = md5;
  ALTER ROLE old PASSWORD '${old!.password}'; ALTER ROLE lookup PASSWORD '${lookup!.password}'`);
await server.sql(
  `CREATE FUNCTION find(name) RETURNS TABLE (name name, secret text) LANGUAGE sql SECURITY DEFINER
   AS 'SELECT usename, passwd FROM pg_shadow WHERE usename = $1'`,
  [],
  database,
);
const hashes = await server.sql(
  `SELECT format('"%s" "%s"', rolname, rolpassword) AS line FROM pg_authid WHERE rolname IN ('old', 'lookup')`,
);
const USERLIST = [
  ...hashes.map((row) => row.line),
  `"report" "${report!.password}"`,
  `"batch" "${batch!.password}"`,
  '"admin" "admin"',
  '',
];
const ADMIN = { user: 'admin', password: 'admin', database: 'pgbouncer' };
const AT = `host=${server.host} port=${server.port} dbname=${database}`;

const DATABASES = `${database} = ${AT}
  single = ${AT} pool_size=1 pool_mode=transaction connect_query='SET x.pool = ''single'''
  forced = ${AT} user=report
  local = ${AT} timezone=Asia/Tokyo datestyle=German application_name=fallback
  [users]
  batch = pool_mode=statement\n`;

const startBoth = (settings: string, files: Record<string, string> = {}) =>
  startFromIni(DATABASES, settings, { 'userlist.txt': USERLIST.join('\n'), ...files });

/** Who the login is on the server, or "refused". */
async function whoIs(to: Address, login: Login & { ssl?: object }) {
  try {
    const client = await connect(to, login);
    const user = await scalar(client, 'SELECT current_user');
    await client.end();
    return user;
  } catch {
    return 'refused';
  }
}

describe('PgBouncer and scrampool from the same ini', async () => {
  const both = await startBoth(
    `auth_type = hba
     auth_hba_file = hba.conf
     auth_user = lookup
     auth_query = SELECT * FROM find($1)
     query_wait_timeout = 1
     max_client_conn = 40`,
    { 'hba.conf': 'host all banned 127.0.0.1/32 reject\nhost all all 127.0.0.1/32 md5\n' },
  );
  const expectBoth = async (observe: (to: Address) => Promise<unknown>, expected: unknown) =>
    expect([await observe(both[0]), await observe(both[1])]).toEqual([expected, expected]);

  test.each([
    ['a SCRAM role from auth_query', app, 'app'],
    ['an MD5 role from the userlist', old!, 'old'],
    ['a plain password from the userlist', report!, 'report'],
    ['a forced user', { ...old!, database: 'forced' }, 'report'],
    ['a wrong password', { ...app, password: 'wrong' }, 'refused'],
    ['a role that the HBA file rejects', banned!, 'refused'],
    ['a database that is not listed', { ...old!, database: 'postgres' }, 'refused'],
  ])('%s', (_, login, expected) => expectBoth((to) => whoIs(to, login), expected));

  test('session mode is the default', () =>
    expectBoth(async (to) => {
      const pids = [];
      for (const client of [await connect(to, app), await connect(to, app)]) {
        pids.push(await scalar(client, 'SELECT pg_backend_pid()'));
      }
      return new Set(pids).size;
    }, 2));

  test("a database's own mode, size, connect query and the wait timeout", () =>
    expectBoth(async (to) => {
      const login = { ...old!, database: 'single' };
      const [first, second] = [await connect(to, login), await connect(to, login)];
      const ask = "SELECT pg_backend_pid() || current_setting('x.pool')";
      const shared = (await scalar(first, ask)) === (await scalar(second, ask));
      await first.query('BEGIN');
      await failure(second.query('SELECT 1'));
      return shared;
    }, true));

  test("a database's startup parameters, unless the client sends its own", () =>
    expectBoth(
      async (to) => {
        const ask = `SELECT concat_ws('|', current_setting('timezone'), current_setting('datestyle'),
        current_setting('application_name'))`;
        const login = { ...old!, database: 'local' };
        const named = { ...login, application_name: 'own' };
        return [
          await scalar(await connect(to, login), ask),
          await scalar(await connect(to, named), ask),
        ];
      },
      ['Asia/Tokyo|German, DMY|fallback', 'Asia/Tokyo|German, DMY|own'],
    ));

  test("a user's own mode", () =>
    expectBoth(
      async (to) => {
        const client = await connect(to, batch!);
        return (await failure(client.query('BEGIN'))).message;
      },
      expect.stringMatching(/statement/),
    ));

  test.each(['TOTALS', 'LISTS'])("SHOW %s has each of PgBouncer's rows", async (table) => {
    const [theirs, ours] = await Promise.all(
      both.map(async (to) => {
        const { rows } = await (await connect(to, ADMIN)).query(`SHOW ${table}`);
        return rows.map((row) => row.name ?? row.list);
      }),
    );
    expect(ours).toEqual(expect.arrayContaining(theirs!));
  });

  test('the console shows the same settings', async () => {
    const [theirs, ours] = await Promise.all(
      both.map(async (to) => {
        const client = await connect(to, ADMIN);
        const { rows } = await client.query('SHOW CONFIG');
        return new Map(rows.map(({ key, value }) => [key, value]));
      }),
    );
    const compared = [...theirs!].filter(
      ([key]) =>
        ours!.has(key) &&
        /pool|timeout|lifetime|retry|delay|backlog|^max_(?!prep)|_users/.test(key),
    );
    expect(compared.length).toBeGreaterThan(15);
    expect(compared.map(([key]) => [key, ours!.get(key)])).toEqual(compared);
  });
});

test('under trust both admit only the roles of the userlist', async () => {
  for (const to of await startBoth('auth_type = trust')) {
    const as = (user: string, name: string) => whoIs(to, { user, password: '', database: name });
    expect(await as('report', database)).toBe('report');
    expect(await as('old', 'forced')).toBe('report');
    expect(await as('stranger', 'forced')).toBe('refused');
    expect(await as('app', 'forced')).toBe('refused');
  }
});

test('both demand a client certificate under client_tls_sslmode = verify-full', async () => {
  const issuer = makeAuthority();
  const own = makeCertificate({ issuer });
  const { cert, key } = makeCertificate({ issuer, commonName: 'anyone' });
  const both = await startBoth(
    `client_tls_sslmode = verify-full
     client_tls_cert_file = s.crt
     client_tls_key_file = s.key
     client_tls_ca_file = ca.crt`,
    { 's.crt': own.cert, 's.key': own.key, 'ca.crt': issuer.cert },
  );
  for (const to of both) {
    expect(await whoIs(to, { ...old!, ssl: { ca: issuer.cert, cert, key } })).toBe('old');
    expect(await whoIs(to, { ...old!, ssl: { ca: issuer.cert } })).toBe('refused');
    expect(await whoIs(to, old!)).toBe('refused');
  }
});

describe("Debian's sample", () => {
  test('imports to a file that passes check', async () => {
    const { code, stdout, stderr } = await scrampool(['import', DEBIAN_SAMPLE]);
    expect(code).toBe(0);
    expect(stderr).toMatch(/^note: .*admin_users.*\nnote: .*logfile.*\nnote: .*pidfile.*\n$/);
    expect(parse(stdout)).toMatchObject({ pool: { mode: 'session' }, auth: { method: 'md5' } });
    const file = tempDir().write('imported.yaml', stdout);
    expect((await scrampool(['check', '--config', file])).code).toBe(0);
  });

  test('has no setting, even commented out, that the import does not know', async () => {
    const text = readFileSync(DEBIAN_SAMPLE, 'utf8').replace(/^; ?(?=[\w*]+ =)/gm, '');
    const { code, stderr } = await scrampool(['import', tempDir().write('all.ini', text)]);
    expect(code).toBe(0);
    expect(stderr).not.toMatch(/scrampool knows|^error/m);
  });
});
