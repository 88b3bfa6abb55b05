import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { loadChecked } from '../../src/app/files.js';
import { ConfigError } from '../../src/config/error.js';
import { SHARED_SETTINGS } from '../../src/config/pgbouncer-names.js';
import {
  poolSettings,
  resolveDatabase,
  serverSecret,
  userSettings,
} from '../../src/config/resolve.js';
import { convertIni, toYaml } from '../../src/import/convert.js';
import { importIni } from '../../src/import/import.js';
import { readIni } from '../../src/import/ini.js';
import { fuzz, makeCertificate, scrampool, tempDir } from '../support/index.js';

const dir = tempDir();
const MD5 = `md5${'a'.repeat(32)}`;
const certificate = makeCertificate();
dir.write('userlist.txt', `"lookup" "${MD5}"\n"report" "00\${X}7"\n`);

function imported(settings: string, databases = 'app = host=db', rest = '') {
  const ini = `[databases]\n${databases}\n[pgbouncer]\nauth_file = userlist.txt\n${settings}\n${rest}`;
  const { yaml, remarks } = importIni(dir.write('pgbouncer.ini', ini));
  const config = loadChecked(tempDir().write('imported.yaml', yaml));
  const database = (name = 'app') => resolveDatabase(config, name);
  return { config, database, yaml, remarks: remarks.join('\n').replaceAll(`${dir.path}/`, '') };
}

describe('settings', () => {
  test("PgBouncer's defaults are carried over", () => {
    const { config, remarks } = imported('');
    expect(remarks).toMatch(/^note: pgbouncer.ini: admin_users: not set.*admin.users$/);
    expect(config).toMatchObject({
      listen: { host: [], unix_socket_dir: '/tmp', max_clients: 100 },
      pool: { mode: 'session', max_prepared_statements: 200 },
      timeouts: { server_login_retry: 15_000 },
      auth: { method: 'md5', file: join(dir.path, 'userlist.txt') },
    });
  });

  test("an empty value gives PgBouncer's default, not ours", () => {
    const { config } = imported('pool_mode =\nmax_client_conn =');
    expect(config).toMatchObject({ pool: { mode: 'session' }, listen: { max_clients: 100 } });
  });

  test('a list has commas or spaces, and the words of a comment get no rights', () => {
    const { config, remarks } = imported('admin_users = ann bob,c#d ; the boss\nso_reuseport = 1');
    expect(config.admin.users).toEqual(['ann', 'bob', 'c#d']);
    expect(config.listen.reuse_port).toBe(true);
    expect(remarks).toMatch(/admin_users: .*comment.*\n.*so_reuseport: .*workers/);
  });

  test('values keep their meaning', () => {
    const { config } = imported(`listen_addr = 127.0.0.1, ::1
unix_socket_mode = 0770
query_timeout = 0.5
server_lifetime = 0
server_idle_timeout = 31536000
default_pool_size = 5
min_pool_size = 9
reserve_pool_size = 3
reserve_pool_timeout = 0
application_name_add_host = 1
admin_users = a, b
server_check_query =
server_reset_query_always = 1
tcp_keepalive = 0
max_user_connections = 7`);
    expect(config).toMatchObject({
      listen: {
        host: ['127.0.0.1', '::1'],
        unix_socket_mode: 0o770,
        application_name_add_host: true,
        tcp_keepalive: 0,
      },
      timeouts: { query: 500, server_lifetime: 1, server_idle: 24 * 86_400_000 },
      pool: { size: 5, min_size: 5, reserve_size: 0, check_query: '', session_state: 'reset' },
      admin: { users: ['a', 'b'] },
    });
    expect(userSettings(config, 'anyone').max_server_connections).toBe(7);
  });

  test('databases, users and peers', () => {
    const { config, database, remarks } = imported(
      'max_db_connections = 30\npeer_id = 1',
      `app = host=a,b port=5433 dbname=real pool_size = 4 reserve_pool=2 connect_query='SET x.y = ''a b'''
"my ""db""" = user=report max_db_connections=3 timezone=UTC
"a*" = host=db
* = host=fallback pool_mode=transaction`,
      '[users]\nbatch = pool_mode=statement max_user_connections=2 query_timeout=9\n[peers]\n1 = host=p1\n2 = host=p2 port=7000',
    );
    expect(database()).toMatchObject({
      hosts: [{ host: 'a', port: 5433 }, { host: 'b' }],
      target: 'any',
      dbname: 'real',
      max_server_connections: 30,
      pool: { size: 4, reserve_size: 2, connect_query: "SET x.y = 'a b'" },
    });
    expect(database('my "db"')).toMatchObject({
      hosts: [{ host: '/tmp', port: 5432 }],
      force_user: 'report',
      parameters: { timezone: 'UTC' },
      max_server_connections: 3,
    });
    expect(serverSecret(config, database('my "db"')!, 'report')).toEqual({ password: '00${X}7' });
    expect(database('ab')).toMatchObject({ entry: '*', pool: { mode: 'transaction' } });
    expect(config.users.batch).toEqual({
      pool: { mode: 'statement' },
      timeouts: { query: 9000 },
      max_server_connections: 2,
    });
    expect(config.peers).toMatchObject({ id: 1, members: { 2: { host: 'p2', port: 7000 } } });
    expect(remarks).toMatch(/^note: pgbouncer.ini:4: "a\*": left out/m);
  });

  test('0 or -1 in an entry asks for the global value, where it does in PgBouncer', () => {
    const { config, database } = imported(
      'max_db_connections = 7\nmax_user_connections = 2\nquery_timeout = 9\nreserve_pool_size = 3',
      'app = host=db max_db_connections=0 server_lifetime=0 pool_size=-1 reserve_pool=0',
      '[users]\nbatch = max_user_connections=0 query_timeout=0',
    );
    expect(database()?.max_server_connections).toBe(7);
    expect(userSettings(config, 'batch').max_server_connections).toBe(2);
    expect(poolSettings(config, database()!, 'batch')).toMatchObject({
      pool: { size: 20, reserve_size: 0 },
      timeouts: { query: 9000, server_lifetime: 3_600_000 },
    });
  });

  test('the databases of one server share a cluster, and resolve as they would alone', () => {
    const tls = `server_tls_sslmode = verify-ca\nserver_tls_ca_file = ${certificate.caFile}`;
    const settings = `${tls}\nmax_db_connections = 9\nauth_user = lookup`;
    const entries = {
      a: 'host=db',
      b: 'host=db port=5432 auth_user=report',
      c: 'host=db port=5433',
      d: 'host=db port=5433 pool_size=2',
      e: 'host=db,standby',
      '*': 'host=db,standby',
      f: 'host=lone',
    };
    const lines = Object.entries(entries).map((entry) => entry.join(' = '));
    const { config, database, yaml } = imported(settings, lines.join('\n'));
    expect(Object.keys(config.clusters)).toEqual(['db', 'db-5433', 'db-2']);
    expect(yaml.match(/verify-ca/g)).toHaveLength(4);
    Object.keys(entries).forEach((name, index) => {
      const alone = imported(settings, lines[index]).database(name);
      expect({ ...database(name), cluster: undefined }).toEqual(alone);
    });
  });

  test('the reset query goes only to the pools in session mode', () => {
    const resetOf = (settings: string) => {
      const { config, database } = imported(
        `server_reset_query = RESET ALL\n${settings}`,
        'app = host=db\nown = host=db pool_mode=Session',
        '[users]\nbatch = pool_mode=statement',
      );
      return ['app ann', 'own ann', 'own batch']
        .map((pair) => pair.split(' '))
        .map(
          ([name, user]) => poolSettings(config, database(name)!, user!).pool.reset_query !== '',
        );
    };
    expect(resetOf('')).toEqual([true, true, false]);
    expect(resetOf('pool_mode = transaction')).toEqual([false, true, false]);
    expect(resetOf('pool_mode = transaction\nserver_reset_query_always = 1')).toEqual([
      true,
      true,
      true,
    ]);
  });

  test('a switch that cannot be read is left out with a note', () => {
    const { config, remarks } = imported('verbose = loud\nserver_reset_query_always = -1');
    expect(config).toMatchObject({ log: { level: 'info' }, pool: { session_state: 'reset' } });
    expect(remarks).toMatch(/^note: .*verbose: left out/m);
  });

  test('a global limit that every database overrides is not reported as left out', () => {
    const settings = 'max_db_connections = 7\nadmin_users = a';
    expect(imported(settings, 'app = host=db max_db_connections=3').remarks).toBe('');
  });

  test("the ini's own passwords are copied and pointed out, and auth_file's stay there", () => {
    const own = imported('', 'app = host=db user=report password=${X}');
    expect(own.database()?.password).toBe('${X}');
    expect(own.remarks).toMatch(/^security: the YAML holds passwords/m);
    const { yaml } = imported('auth_type = trust\nauth_user = lookup', 'a = host=db user=report');
    expect(yaml).not.toMatch(/password:/);
  });

  test('what has no equivalent is listed with its line', () => {
    const { remarks } = imported(
      'pidfile = /run/p.pid\npool_mod = x\ndisable_pqexec = 1\nadmin_users = a',
    );
    expect(remarks.split('\n')).toEqual([
      expect.stringMatching(/^note: pgbouncer.ini:5: pidfile: no equivalent/),
      expect.stringMatching(/^note: pgbouncer.ini:6: pool_mod: .*did you mean "pool_mode"/),
      expect.stringMatching(/^security: pgbouncer.ini:7: disable_pqexec/),
    ]);
  });
});

describe('authentication and TLS are never weakened silently', () => {
  test.each(['any', 'pam', 'ldap'])('auth_type %s becomes SCRAM', (type) => {
    const { config, remarks } = imported(`auth_type = ${type}\nadmin_users = a`);
    expect(config.auth.method).toBeUndefined();
    expect(remarks).toMatch(/^security: .*auth_type/);
  });

  test("trust logins get auth_file's passwords toward the server", () => {
    const { config, remarks } = imported('auth_type = trust\nadmin_users = a');
    expect(config.auth).toMatchObject({ method: 'trust', known_roles_only: true });
    expect(userSettings(config, 'lookup').password).toBe(MD5);
    expect(remarks).toBe('');
  });

  test('an HBA file counts only under auth_type hba, and its faults are told', () => {
    dir.write('hba.conf', 'host all all 127.0.0.1/32 md5\n');
    const hba = 'auth_hba_file = hba.conf';
    expect(imported(`${hba}\nauth_type = hba`).config.auth.hba_file).toMatch(/hba.conf$/);
    expect(imported(hba).remarks).toMatch(/^security: .*ignores it/m);
    dir.write('hba.conf', 'local all all peer\n');
    expect(imported(`${hba}\nauth_type = hba`).remarks).toMatch(/^warning: hba.conf:1: .*"peer"/m);
    dir.write('hba.conf', 'local all all md55\n');
    const { remarks } = importIni(
      dir.write('b.ini', `[pgbouncer]\n${hba}\nauth_type = hba\nadmin_users = a`),
    );
    expect(remarks).toEqual([expect.stringMatching(/^error: .*hba.conf:1: /)]);
  });

  test('a lookup runs where PgBouncer ran it', () => {
    const settings = 'auth_user = lookup\nauth_query = SELECT * FROM f($1)';
    const databases = 'app = host=db dbname=real\nown = host=db auth_user=other\n* = host=db';
    const { database, remarks } = imported(settings, databases);
    expect(database()?.auth_query).toMatchObject({
      user: 'lookup',
      password: MD5,
      sql: 'SELECT * FROM f($1)',
      database: 'real',
    });
    expect(database('own')?.auth_query).toMatchObject({ user: 'other', database: 'own' });
    expect(database('own')?.auth_query?.password).toBeUndefined();
    expect(remarks).toMatch(/auth_query: for "\*" it now runs in the database postgres/);
    const fixed = imported(`${settings}\nauth_dbname = app`, databases);
    expect(fixed.database('any')?.auth_query?.database).toBe('real');
  });

  test('a console user whom only the lookup knows is pointed out', () => {
    const { remarks } = imported('auth_user = lookup\nadmin_users = report, alice');
    expect(remarks).toMatch(/^security: .*admin_users: alice: not in auth_file/m);
    expect(remarks).toMatch(/^note: .*auth_user: lookups now run in the database postgres/m);
  });

  test('TLS on both legs', () => {
    const { config, database } = imported(`client_tls_sslmode = verify-full
client_tls_cert_file = ${certificate.certFile}
client_tls_key_file = ${certificate.keyFile}
client_tls_ca_file = ${certificate.caFile}
client_tls_protocols = tlsv1.3
client_tls_ciphers = fast
server_tls_sslmode = verify-ca
server_tls_ca_file = ${certificate.caFile}
server_tls_ciphers = HIGH:!aNULL`);
    expect(config.listen.tls).toMatchObject({
      mode: 'require',
      require_client_cert: true,
      min_version: 'TLSv1.3',
    });
    expect(database()?.tls).toMatchObject({
      mode: 'verify-ca',
      ca_file: certificate.caFile,
      ciphers: 'HIGH:!aNULL',
    });
  });
});

describe('the ini', () => {
  test('includes, a byte-order mark, CRLF, comments and repeats', async () => {
    dir.write('conf.d/more.ini', '\ufeffpool_mode = transaction\r\n[databases]\r\napp = host=new');
    const text =
      '; one\r\n[databases]\r\napp = host=old\r\n  # two\r\n[PgBouncer]\r\n%include conf.d/more.ini\r\nb = host=b\r\n';
    const { code, stdout } = await scrampool(['import', dir.write('main.ini', text)]);
    expect(code).toBe(0);
    expect(loadChecked(dir.write('out.yaml', stdout))).toMatchObject({
      pool: { mode: 'transaction' },
      databases: { app: { host: 'new' }, b: { host: 'b' } },
    });
  });

  test.each([
    ['; nothing', /holds no settings/],
    ['pool_mode = session', /:1: expected a section/],
    ['databases:\n  app:\n    host: db', /^[^\n]*:1: expected a section[^\n]*$/],
    ['[other]\na = b', /:1: expected a section among/],
    ['[pgbouncer]\nhunter2', /:2: expected name = value/],
    ["[databases]\napp = password='hunter2", /:2: expected key=value/],
    ['[databases]\napp = password=a hunter2', /:2: expected key=value/],
    ['[pgbouncer]\nlisten_port = hunter2\npool_mode = x', /:2: listen_port: .*\n.*:3: pool_mode/],
    ['[pgbouncer]\nauth_type = hunter2', /:2: auth_type: expected one of/],
    ['[pgbouncer]\nclient_tls_sslmode = yes', /:2: client_tls_sslmode/],
    ['%include absent.ini', /:1: cannot read .*absent.ini/],
    ['%include bad.ini\n%include bad.ini', /includes exceed/],
  ])('%j is refused', (text, expected) => {
    const read = () => importIni(dir.write('bad.ini', text));
    expect(read).toThrow(expected);
    expect(read).not.toThrow(/hunter2/);
  });

  test('any text gives YAML or a ConfigError', () => {
    const name = fc.constantFrom(
      ...SHARED_SETTINGS.keys(),
      ...['host', 'user', 'auth_type', 'client_tls_sslmode', 'server_tls_sslmode', 'pool_size'],
      ...['*', '1', '__proto__', 'constructor'],
    );
    const value = fc.oneof(fc.constantFrom('0', '1', 'a,b', 'require', 'trust', "''"), fc.string());
    const pair = fc.tuple(name, value).map((parts) => parts.join('='));
    const line = fc.oneof(
      fc.constantFrom('[pgbouncer]', '[databases]', '[users]', '[peers]'),
      pair,
      fc
        .tuple(name, fc.array(pair, { maxLength: 3 }))
        .map(([key, all]) => `${key} = ${all.join(' ')}`),
      {
        weight: 1,
        arbitrary: fc.oneof(pair, fc.constant('%include x'), fc.string({ unit: 'binary' })),
      },
    );
    const referred = { userlist: new Map([['constructor', 'a']]), hbaMethods: new Set<string>() };
    const property = fc.property(fc.array(line, { maxLength: 6 }), (lines) => {
      try {
        const ini = readIni('x', () => ['[pgbouncer]', ...lines].join('\n'));
        expect(toYaml(convertIni(ini, referred).keys)).toContain('databases:');
      } catch (error) {
        if (!(error instanceof ConfigError)) throw error;
      }
      expect(Object.keys(Object.prototype)).toEqual([]);
    });
    fc.assert(property, fuzz(1000));
  });
});
