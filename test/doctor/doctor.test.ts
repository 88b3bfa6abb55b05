import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { describe, expect, test, vi } from 'vitest';
import { stringify } from 'yaml';
import { setupSql } from '../../src/auth/sources/query/setup-sql.js';
import { configFromObject } from '../../src/config/load.js';
import { examine } from '../../src/doctor/examine.js';
import {
  defer,
  freePort,
  listen,
  LOOPBACK,
  MAIN,
  makeAuthority,
  makeCertificate,
  PG_MAJOR,
  run,
  scrampool,
  startPostgres,
  startRelay,
  tempDir,
} from '../support/index.js';

const authority = makeAuthority();
const server = await startPostgres({
  tls: makeCertificate({ issuer: authority }),
  settings: { max_connections: 100 },
});
await server.installLookup();
const app = await server.createLogin({ user: 'app' });
const dir = tempDir();
const here = { host: server.host, port: server.port };
const mock_secret_file = dir.write('mock', 'a secret of enough characters');
const SCRAM = 'host all all all scram-sha-256';

function keys(change: object = {}, database: object = {}) {
  return {
    listen: { max_clients: 200 },
    databases: { app: { ...here, dbname: app.database, ...database } },
    auth: { query: server.lookup },
    ...change,
  };
}

/** Each finding as "severity code: message; fix". */
async function doctor(change?: object, database?: object) {
  const findings = await examine(configFromObject(keys(change, database)));
  return findings.map((each) => `${each.severity} ${each.code}: ${each.message}; ${each.fix}`);
}

function only(...patterns: RegExp[]) {
  return patterns.map((pattern) => expect.stringMatching(pattern));
}

async function change(sql: string, undo: string, database?: string) {
  await server.sql(sql, [], database);
  defer(() => server.sql(undo, [], database));
}

async function setHba(...lines: string[]) {
  await server.setHba(lines);
  defer(() => server.setHba([SCRAM]));
}

async function storedSecret(role: string) {
  const [row] = await server.sql('SELECT rolpassword FROM pg_authid WHERE rolname = $1', [role]);
  return row?.rolpassword as string;
}

describe('the command', () => {
  const file = (config: object) => dir.write('doctor.yaml', stringify(config));

  test('finds nothing in a sound set-up, and leaves no failed login in the log', async () => {
    const result = await scrampool(['doctor', '--config', file(keys())]);
    expect(result).toMatchObject({ code: 0, stdout: 'No problems found.\n' });
    expect(server.log).not.toMatch(/FATAL/);
  });

  test('prints an error with its fix, and exits with 1', async () => {
    const result = await scrampool([
      'doctor',
      '--config',
      file(keys({}, { port: await freePort() })),
    ]);
    expect(result.code).toBe(1);
    expect(result.stdout).toMatch(/^error \[host-unreachable\] .*\n.*ECONNREFUSED.*\n {2}fix: /);
  });

  test('too few descriptors is a warning, which fails only under --strict', async () => {
    const command = ['-c', 'ulimit -n 200 && exec "$@"', 'sh', process.execPath, MAIN, 'doctor'];
    const args = [...command, '--json', '--config', file(keys())];
    const [lenient, strict] = await Promise.all([
      run('sh', args),
      run('sh', [...args, '--strict']),
    ]);
    expect([lenient.code, strict.code]).toEqual([0, 1]);
    expect(JSON.parse(lenient.stdout)).toMatchObject({
      ok: true,
      findings: [{ severity: 'warning', code: 'file-descriptors', subject: 'listen.max_clients' }],
    });
  });
});

describe('reaching the server', () => {
  test('a certificate from another authority, or for another name', async () => {
    const mismatch = only(/^error tls-mismatch/);
    expect(await doctor({}, { tls: { ca_file: makeAuthority().certFile } })).toEqual(mismatch);
    const tls = { ca_file: authority.certFile };
    expect(await doctor({}, { tls: { ...tls, server_name: 'other' } })).toEqual(mismatch);
    expect(await doctor({}, { tls })).toEqual([]);
  });

  test('a certificate that expires soon, and one that has', async () => {
    const { certFile, keyFile } = makeCertificate({ days: 5 });
    const listen = { max_clients: 200, tls: { cert_file: certFile, key_file: keyFile } };
    expect(await doctor({ listen })).toEqual(only(/^warning certificate-expiry: it expires/));
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 6 * 86_400_000);
    defer(() => clock.mockRestore());
    expect(await doctor({ listen })).toEqual(only(/^error certificate-expiry: it expired/));
  });

  test("the server's own certificate, when it expires soon", async () => {
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 360 * 86_400_000);
    defer(() => clock.mockRestore());
    expect(await doctor()).toEqual(only(/^warning certificate-expiry: the server's .* expires/));
    expect(await doctor({}, { tls: { mode: 'disable' } })).toEqual([]);
  });

  test('a server without TLS, and something that is not PostgreSQL', async () => {
    const answering = (text: string) =>
      listen((socket) => socket.on('error', () => {}).once('data', () => socket.write(text)));
    const tls = { mode: 'require' };
    expect(await doctor({}, { port: (await answering('N')).port, tls })).toEqual(
      only(/^error tls-mismatch: .*does not offer TLS/),
    );
    expect(await doctor({}, { port: (await answering('HTTP/1.1 400')).port })).toEqual(
      only(/^error host-unreachable: .*not answer like PostgreSQL/),
    );
  });

  test('two hosts that both claim to be the primary', async () => {
    const hosts = [server, await startRelay(server)].map(({ host, port }) => `${host}:${port}`);
    const auth = { mock_secret_file, query: { ...server.lookup, timeout: '1s' } };
    expect(await doctor({ auth }, { host: undefined, hosts })).toEqual(
      only(/^error lookup-failed: .*one host answers/, /^error target-missing: .*each claim to be/),
    );
  });

  test("a forced role's secret may be under users", async () => {
    const users = { app: { password: app.password } };
    expect(await doctor({ users }, { force_user: 'app' })).toEqual([]);
  });

  test('a wrong password for the lookup role or a forced one', async () => {
    const query = { ...server.lookup, password: 'wrong' };
    expect(await doctor({ auth: { query } })).toEqual(
      only(/^error login-failed: "scrampool_auth"/),
    );
    const forced = { force_user: 'app', password: 'wrong' };
    expect(await doctor({}, forced)).toEqual(only(/^error login-failed: "app"/));
  });

  test('a pg_hba.conf that refuses the lookup role', async () => {
    await setHba('hostssl all all all scram-sha-256');
    expect(await doctor({}, { tls: { mode: 'disable' } })).toEqual(only(/^error hba-refuses/));
  });

  test('a pg_hba.conf that asks the operating system who a role is', async () => {
    await setHba('local all app peer', 'local all all scram-sha-256', SCRAM);
    expect(await doctor({}, { host: server.socketDir })).toEqual(
      only(/^error hba-refuses: .*"app"/),
    );
  });

  test('a pg_hba.conf that refuses a role, or wants its password in clear', async () => {
    await setHba('host all app all reject', SCRAM);
    expect(await doctor()).toEqual(only(/^error hba-refuses: .*"app"/));
    await server.setHba(['host all app all password', SCRAM]);
    expect(await doctor()).toEqual(only(/^error hba-method: .*"app"/));
    await server.setHba(['hostnossl all all all scram-sha-256']);
    expect(await doctor()).toEqual([]);
  });

  test('a pg_hba.conf that wants a plain password, which only verified TLS may carry', async () => {
    await setHba('host all app all password', SCRAM);
    const auth = { query: server.lookup, file: dir.write('plain.txt', `"app" "${app.password}"`) };
    expect(await doctor({ auth })).toEqual(only(/^error hba-method: .*"app"/));
    expect(await doctor({ auth }, { tls: { ca_file: authority.certFile } })).toEqual([]);
  });

  test('a pg_hba.conf that refuses only some roles is a warning', async () => {
    await change("CREATE ROLE inside LOGIN PASSWORD 'x'", 'DROP ROLE inside');
    await setHba('host all inside all reject', SCRAM);
    expect(await doctor()).toEqual(only(/^warning hba-refuses: .*"inside"/));
  });

  test('a database that the lookup role may not enter', async () => {
    await setHba(`host ${app.database} ${server.lookup.user} all reject`, SCRAM);
    expect(await doctor()).toEqual(only(/^warning not-examined: the functions of/));
  });

  test('a database or a standby that is not there', async () => {
    expect(await doctor({}, { dbname: 'absent' })).toEqual(only(/^error database-missing/));
    expect(await doctor({}, { target: 'standby' })).toEqual(only(/^error target-missing/));
  });
});

describe('the lookup', () => {
  const FUNCTION = 'FUNCTION scrampool.lookup_v1(name)';

  test('a missing function, until its fix is applied', async () => {
    const auth = { query: { ...server.lookup, database: app.database } };
    expect(await doctor({ auth })).toEqual(
      only(/^error lookup-failed: .*setup-sql/, /mock-secret/),
    );
    const setup = setupSql({ authUser: server.lookup.user, allowSuperusers: false });
    await change(setup, 'DROP SCHEMA scrampool CASCADE', app.database);
    expect(await doctor({ auth })).toEqual([]);
  });

  test('a function that everyone may call, until its fix is applied', async () => {
    await server.sql(`GRANT EXECUTE ON ${FUNCTION} TO PUBLIC, app`);
    const findings = await doctor();
    expect(findings).toEqual(only(/^error lookup-over-granted: "PUBLIC", "app" may call/));
    await server.sql(findings[0]!.split('; ')[1]!);
    expect(await doctor()).toEqual([]);
  });

  test("a function that runs with its caller's search_path", async () => {
    await change(
      `ALTER ${FUNCTION} RESET search_path`,
      `ALTER ${FUNCTION} SET search_path = pg_catalog, pg_temp`,
    );
    expect(await doctor()).toEqual(only(/^warning lookup-over-granted: .*search_path/));
  });

  test.runIf(PG_MAJOR >= 14)("a function with a body in the standard's form", async () => {
    await change(
      `CREATE FUNCTION secret_of(who name) RETURNS text SECURITY DEFINER
       RETURN (SELECT rolpassword FROM pg_authid WHERE rolname = who)`,
      'DROP FUNCTION secret_of',
    );
    expect(await doctor()).toEqual(only(/^error lookup-over-granted: "PUBLIC" may call/));
  });

  test('a superuser as the lookup role', async () => {
    const auth = { query: server.superuser };
    expect(await doctor({ auth })).toContainEqual(expect.stringMatching(/is a superuser/));
  });

  test('a lookup role that reads pg_authid itself', async () => {
    const { user } = server.lookup;
    const grant = `GRANT SELECT ON pg_authid TO ${user}`;
    await change(grant, `REVOKE SELECT ON pg_authid FROM ${user}`, app.database);
    const auth = { mock_secret_file, query: { ...server.lookup, database: app.database } };
    expect(await doctor({ auth })).toEqual(
      only(/^warning lookup-over-granted: .*pg_authid itself/),
    );
  });

  test('a custom query that fails', async () => {
    const auth = { query: { ...server.lookup, sql: 'SELECT * FROM absent($1)' } };
    expect(await doctor({ auth })).toEqual(only(/^error lookup-failed: .*42883/));
  });

  test('an HTTP source that refuses us', async () => {
    const service = createServer((_, response) => response.writeHead(401).end());
    await once(service.listen(0, LOOPBACK), 'listening');
    defer(() => service.close());
    const http = { url: `http://${LOOPBACK}:${(service.address() as AddressInfo).port}` };
    expect(await doctor({ auth: { query: server.lookup, http } })).toEqual(
      only(/^error lookup-failed: .*401/),
    );
  });

  test('no database, no socket directory, or no server for the console', async () => {
    expect(await doctor({ databases: {} })).toEqual(only(/^error configuration: there is none/));
    const listen = { max_clients: 200, unix_socket_dir: `${dir.path}/absent` };
    expect(await doctor({ listen })).toEqual(only(/^error configuration: .*does not exist/));
    const entry = { ...here, dbname: app.database };
    const databases = { a: entry, b: { ...entry, port: (await startRelay(server)).port } };
    expect(await doctor({ databases, admin: { users: ['app'] } })).toEqual(
      only(/^error configuration: .*none vouches/),
    );
  });

  test('no source at all', async () => {
    expect(await doctor({ auth: { mock_secret_file } })).toEqual(
      only(/^error configuration: no source/, /^warning not-examined/),
    );
  });
});

describe('roles', () => {
  test('still on MD5', async () => {
    await change(`CREATE ROLE old LOGIN PASSWORD 'md5${'0'.repeat(32)}'`, 'DROP ROLE old');
    expect(await doctor()).toEqual(only(/^warning md5-roles: .*"old"/));
  });

  test('with a verifier that PostgreSQL accepts and the proxy does not', async () => {
    const weak = (await storedSecret('app')).replace('$4096:', '$100:');
    await change(`CREATE ROLE weak LOGIN PASSWORD '${weak}'`, 'DROP ROLE weak');
    expect(await doctor()).toEqual(only(/^warning weak-verifiers: .*"weak"/));
  });

  test('a verifier file that disagrees, with and without a role to log in as', async () => {
    const file = dir.write('users.txt', `"app" "${await storedSecret('app')}"`);
    const managed = { auth: { file, query: { ...server.lookup, status_only: true } } };
    const alone = { auth: { file } };
    expect(await doctor(managed)).toEqual([]);
    expect(await doctor(alone)).toEqual(only(/^warning mock-secret/, /^warning not-examined/));

    await server.sql(`ALTER ROLE app PASSWORD '${app.password}'`);
    const stale = /^error verifier-mismatch: .*"app"/;
    expect(await doctor(managed)).toEqual(only(stale));
    expect(await doctor(alone)).toEqual(only(stale, /mock-secret/, /not-examined/));

    dir.write('users.txt', `"app" "${app.password}"\n"gone" "x"`);
    expect(await doctor(managed)).toEqual(only(/^warning verifier-mismatch: .*"gone"/));
    dir.write('users.txt', '"app" "wrong"');
    expect(await doctor(managed)).toEqual(only(stale));
  });
});

describe('pools', () => {
  test('that can exceed max_connections, until a limit stops them', async () => {
    const pool = { size: 60 };
    const everyDatabase = { pool, databases: { '*': here } };
    expect(await doctor({ pool })).toEqual([]);
    expect(await doctor(everyDatabase)).toEqual(only(/^warning max-connections: .*120 .* 97/));
    expect(
      await doctor({ ...everyDatabase, users: { app: { max_server_connections: 90 } } }),
    ).toEqual([]);
    const clusters = { main: { ...here, max_server_connections: 90 } };
    const clustered = { pool, clusters, databases: { '*_ro': { cluster: 'main', dbname: '$1' } } };
    expect(await doctor(clustered)).toEqual([]);
    const peers = { id: 1, members: { 1: 'a', 2: 'b' } };
    expect(await doctor({ ...clustered, peers })).toEqual(only(/2 replicas can open 180/));
  });

  test('whose guarantees exceed a cap or max_connections', async () => {
    const warm = (min_size: number, users = {}) =>
      doctor({ pool: { size: 60, min_size }, databases: { '*': here }, users });
    const capped = { app: { max_server_connections: 90 } };
    expect(await warm(45, capped)).toEqual([]);
    expect(await warm(46, capped)).toEqual(only(/^warning min-size: .* 92 .* 90/));
    expect(await warm(50)).toContainEqual(expect.stringMatching(/^warning min-size: .*100 .* 97/));
  });

  test("that can exceed a role's CONNECTION LIMIT", async () => {
    await change('ALTER ROLE app CONNECTION LIMIT 5', 'ALTER ROLE app CONNECTION LIMIT -1');
    expect(await doctor()).toEqual(only(/^warning max-connections: .*"app".*CONNECTION LIMIT/));
  });

  test('routines that cost a probe or a pin, and no others', async () => {
    await change(
      `CREATE SCHEMA s;
       CREATE EXTENSION dblink SCHEMA s;
       CREATE FUNCTION s.enter(t text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.t', t, false) $$;
       CREATE FUNCTION s.assign(n text) RETURNS text LANGUAGE sql AS $$ SELECT set_config(n, '', false) $$;
       CREATE FUNCTION s.run(q text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE q; END $$;
       CREATE FUNCTION s.wrapper() RETURNS void LANGUAGE sql AS $$ SELECT s.run('') $$;
       CREATE TYPE s.name AS (n text);
       CREATE FUNCTION s.convert(s.name) RETURNS text LANGUAGE sql AS $$ SELECT s.enter($1.n) $$;
       CREATE CAST (s.name AS text) WITH FUNCTION s.convert(s.name) AS IMPLICIT`,
      'DROP SCHEMA s CASCADE',
      app.database,
    );
    expect(await doctor()).toEqual(
      only(
        /^warning stateful-functions: .*: "assign";/,
        /^warning unnamed-code: .*: "convert";/,
        /^warning unreadable-code: .*: "run", "wrapper";/,
      ),
    );
    expect(await doctor({ pool: { mode: 'session' } })).toEqual([]);
  });

  test('a catalog that cannot be read', async () => {
    const grant = 'GRANT SELECT ON pg_trigger TO PUBLIC';
    await change('REVOKE SELECT ON pg_trigger FROM PUBLIC', grant, app.database);
    expect(await doctor()).toEqual(only(/^warning catalog-unreadable: .*pg_trigger/));
  });
});

test('a console user who cannot log in is reported, with the reason', async () => {
  const barred = await server.createRole();
  await server.sql(`ALTER ROLE ${barred.user} NOLOGIN`);
  const admin = { users: [app.user, server.superuser.user], stats_users: ['absent', barred.user] };
  const about = async (change: object) =>
    (await doctor({ admin, ...change })).filter((line) => line.includes('console-user'));
  expect(await about({})).toEqual(
    only(/^error .*"absent".*does not exist/, /NOLOGIN/, /^error .*--allow-superusers/),
  );
  const file = dir.write('console-users', '"absent" "a password"\n');
  const hba_file = dir.write('console-hba', `local scrampool all trust\n${SCRAM}\n`);
  expect(await about({ auth: { query: server.lookup, file, hba_file } })).toEqual(only(/NOLOGIN/));
});

test('sslrootcert=system trusts the file that SSL_CERT_FILE names', async () => {
  const { user, password } = server.lookup;
  const upstream = `postgres://${user}:${password}@?host=${server.host}&port=${server.port}&sslrootcert=system`;
  const outputWith = async (SSL_CERT_FILE: string | undefined) =>
    (await scrampool(['doctor', '--upstream', upstream], { env: { SSL_CERT_FILE } })).stdout;
  const [without, trusting] = await Promise.all([undefined, authority.certFile].map(outputWith));
  expect(without).toContain('tls-mismatch');
  expect(trusting).toMatch(/^(?!.*tls-mismatch).*(No problems|errors: )/s);
});
