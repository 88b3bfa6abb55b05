import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { ConfigError, formatProblem } from '../../src/config/error.js';
import { inspectConfig, loadConfig, MAX_CONFIG_BYTES } from '../../src/config/load.js';
import { OUTLINE, valuesUnder } from '../../src/config/outline.js';
import { resolveDatabase } from '../../src/config/resolve.js';
import { slipsIn, formatWarning } from '../../src/config/warnings.js';
import { fuzz, tempDir } from '../support/index.js';

const dir = tempDir();
const APP = 'databases: { app: { host: db } }\n';
const SECRET = 'hunter2';

function inspect(text: string | Buffer, environment = {}) {
  try {
    return inspectConfig(dir.write('a.yaml', text), { environment });
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return { config: undefined, problems: error.problems };
  }
}

function load(text: string | Buffer, environment = {}) {
  const { config, problems } = inspect(text, environment);
  expect(problems).toEqual([]);
  return config!;
}

function errors(text: string | Buffer, environment = {}) {
  const { problems } = inspect(text, environment);
  return problems.map((problem) => formatProblem(problem).replaceAll(`${dir.path}/`, ''));
}

function password(written: string, environment = {}) {
  return load(`${APP}auth:\n  query:\n    user: a\n    password: ${written}\n`, environment).auth
    .query?.password;
}

describe('values', () => {
  test('defaults are filled in', () => {
    expect(load(APP)).toMatchObject({
      listen: { host: ['127.0.0.1'], port: 6432, max_clients: 10_000, login_timeout: 60_000 },
      workers: 1,
      pool: { mode: 'transaction', size: 20, wait_timeout: 120_000, session_state: 'preserve' },
      timeouts: { server_connect: 15_000, server_idle: 600_000, server_lifetime: 3_600_000 },
      auth: { cache: { ttl: 1000, stale_if_error: 0 } },
      http: { host: '127.0.0.1', port: 9930, pool_labels: true },
      shutdown: { delay: 0, timeout: 30_000 },
    });
  });

  test.each(
    Object.entries({
      '500ms': 500,
      '30': 30_000,
      '"30"': 30_000,
      '0.5': 500,
      '1.5h': 5_400_000,
      '5 min': 300_000,
      '2D': 172_800_000,
      '0': 0,
      '0.0001': 1,
    }),
  )('the duration %s', (written, ms) => {
    expect(load(`${APP}timeouts: { query: ${written} }`).timeouts.query).toBe(ms);
  });

  test('quoted numbers, yes and on, letter case, octal modes and null', () => {
    const config = load(`${APP}listen: { port: "7000", unix_socket_mode: 0770, tls: null }
pool: { mode: Session, multiplexing: Yes, size: 010 }
auth: { disconnect_revoked: on, hba_file: ~ }
admin:
http: off
workers: AUTO`);
    expect(config).toMatchObject({
      listen: { port: 7000, unix_socket_mode: 0o770 },
      pool: { mode: 'session', multiplexing: true, size: 10 },
      auth: { disconnect_revoked: true },
      http: false,
      workers: 'auto',
    });
    expect(config.auth).not.toHaveProperty('hba_file');
  });

  test.each(['007', '1e3', '0x1F', '1.10', 'true', '12345678901234567890123', 'a$1b', 'pä😀'])(
    'the password %s is taken as written',
    (written) => expect(password(written)).toBe(written),
  );

  test.each([
    ['admin:\n  users: alice, bob', /^admin.users\[0\]: .*\[a, b\]/],
    ['pool:\n  stateful_functions: f, g', /^pool.stateful_functions\[0\]: .*\[a, b\]/],
    ['pool: { stateful_functions: [set_tenant(text)] }', /without parentheses/],
    ['pool: { stateful_functions: [f g] }', /no function's name/],
    ['users: { “*”: { max_clients: 1 } }', /^users."“\*”": .*typographic/],
    ['pool: { stateful_functions: [‘f’] }', /^pool.stateful_functions\[0\]: .*typographic/],
    ['users: { "${NAME}": { max_clients: 1 } }', /only in values/],
  ])('what may be a slip is accepted with a warning: %j', (text, expected) => {
    const warnings = slipsIn(load(APP + text)).map(formatWarning);
    expect(warnings).toEqual([expect.stringMatching(expected)]);
  });

  test('odd names are taken as written', () => {
    expect(password('“a”')).toBe('“a”');
    expect(load(`${APP}admin: { users: 'Doe, J' }`).admin.users).toEqual(['Doe, J']);
    const names = ['f', 'App.f', '"a, b"."f(""x"")"', 'db.s.größe$1'];
    expect(slipsIn(load(APP + stringify({ pool: { stateful_functions: names } })))).toEqual([]);
  });

  test('variables are replaced once, after parsing', () => {
    const awkward = `a: "b" #c\n\${B} $& {`;
    expect(password('${A}', { A: awkward, B: 'no' })).toBe(awkward);
    expect(password('${A:-x}-${B:-y}', { A: '', B: 'b' })).toBe('x-b');
    expect(password('${A:-}')).toBeUndefined();
    expect(password('$${A}')).toBe('${A}');
    expect(load(`${APP}listen:\n  port: \${P}`, { P: '7000' }).listen.port).toBe(7000);
  });

  test('paths are relative to the file', () => {
    dir.write('users.txt', '');
    const config = load('databases: { app: { host: ./run } }\nauth: { file: users.txt }');
    expect(config.auth.file).toBe(join(dir.path, 'users.txt'));
    expect(config.databases.app?.host).toBe(join(dir.path, 'run'));
  });

  test('flags fill in only what the file leaves unset', () => {
    const file = dir.write('a.yaml', `${APP}listen: { port: 7000 }\nhttp: false`);
    const config = loadConfig(file, { listen: '*:6000', http: ':9000', adminUser: 'a, b' });
    expect(config).toMatchObject({
      listen: { host: ['*'], port: 7000 },
      http: false,
      admin: { users: ['a', 'b'] },
    });
  });
});

describe('files as people save them', () => {
  const text = '---\n# Bücher\ndatabases:\n  bücher:\n    host: db\npool:\n  size: 3\n';

  test.each(
    Object.entries({
      'a byte-order mark': `\ufeff${text}`,
      CRLF: text.replaceAll('\n', '\r\n'),
      CR: text.replaceAll('\n', '\r'),
      'UTF-16': Buffer.from(`\ufeff${text}`, 'utf16le'),
      JSON: '{\n\t"databases": {"bücher": {"host": "db"}},\n\t"pool": {"size": 3}\n}',
    }),
  )('%s', (_, saved) => expect(load(saved)).toEqual(load(text)));

  test('anchors and merge keys, for thousands of tenants', () => {
    const tenants = Array.from({ length: 2000 }, (_, n) => `  t${n}: { port: 1, <<: [*a, *b] }`);
    const config = load(`x-a: &a { host: db, port: 2 }
template: &b { host: other, pool: { size: 3 } }
databases:\n${tenants.join('\n')}`);
    expect(resolveDatabase(config, 't1999')).toMatchObject({
      hosts: [{ host: 'db', port: 1 }],
      pool: { size: 3 },
    });
  });
});

describe('errors', () => {
  test('all come at once, each with its file, line, key and expectation', () => {
    const text = `listen:
  prot: 1
  max_clients: many
databases:
  app: { cluster: mian }
  "*_ro":
    hosts:
      - a
      - b:c
    pool_size: 3
clusters: { main: { host: db } }
pool_mode: session
auth:
  file: absent.txt
  query: { user: a, password: "\${ABSENT}" }
log: debug`;
    expect(errors(text)).toEqual([
      'a.yaml:2: listen.prot: unknown key; did you mean "port"?',
      'a.yaml:3: listen.max_clients: expected a whole number from 0 to 2147483647',
      'a.yaml:5: databases.app.cluster: "mian" is not an entry of clusters; did you mean "main"?',
      'a.yaml:9: databases."*_ro".hosts[1]: expected a host with an optional :port',
      'a.yaml:10: databases."*_ro".pool_size: unknown key; did you mean "pool.size"?',
      'a.yaml:12: pool_mode: unknown key; did you mean "pool.mode"?',
      'a.yaml:14: auth.file: cannot read absent.txt: no such file or directory',
      'a.yaml:15: auth.query.password: the environment variable ABSENT is not set',
      'a.yaml:16: log: expected a section with keys among level, format, long_wait, long_query, long_idle_transaction, long_pin',
    ]);
  });

  test.each([
    ['# nothing', /databases: expected a section/],
    ['databases:\n  app:\n    host:\u00a0db', /:2: databases.app: expected a section/],
    ['\n', /^a.yaml: it is empty/],
    [`a: 1\nb: ${'['.repeat(2000)}`, /:2: it nests deeper/],
    ['- '.repeat(3000), /:1: it nests deeper/],
    ['- a', /expected a section/],
    ['databases:\n  *: { host: db }', /:2: .*put a \*.* in quotes/],
    ['databases:\n\tapp: { host: db }', /:2: .*not tabs/],
    ['databases:\n  a:\n    host: db\n\tport: 1', /:\d: .*not tabs/],
    ['databases:\n  a: { host: ‘db’ }', /:2: databases.a.host: expected one host/],
    ['databases:\n  a:\n    hosts: x, y', /:3: databases.a.hosts: .*brackets/],
    ['databases: { a: { host: x, user: u } }', /did you mean "force_user"/],
    ['databases: { a: { host: x, database: d } }', /did you mean "dbname"/],
    ['databases: { a: { host: x, auth_user: u } }', /did you mean "auth_query.user"/],
    ['databases: { a: { host: x, reserve_pool: 1 } }', /did you mean "pool.reserve_size"/],
    ['databases: { a: { host: x, max_db_connections: 1 } }', /mean "max_server_connections"/],
    ['databases:\n  a: { host: ${HOST} }', /:2: .*in quotes/],
    ['databases:\n  a: { host: x }\n  a: { host: y }', /:3: databases.a: given twice/],
    ['databases: { __proto__: { host: x } }', /expected a name/],
    ['[databases]\napp = host=db', /scrampool import/],
    [`${APP}---\n${APP}`, /one document/],
    [Buffer.from('databases: { a: { host: x, dbname: bücher } }', 'latin1'), /UTF-8/],
    ['databases: { a: {} }', /databases.a: expected one of host, hosts, cluster/],
    ['databases: { a: { host: x, hosts: [y] } }', /hosts: conflicts with host/],
    ['databases: { a: { hosts: [x, "x:5432"] } }', /listed twice/],
    ['databases: { a: { host: "x:1" } }', /without a port/],
    ['databases: { pgbouncer: { host: x } }', /console/],
    ['databases: { "a*": { host: x, dbname: $2 } }', /no \* for \$2/],
    ['databases: { a: { host: x, tls: { mode: verify-ca } } }', /needs a ca_file/],
    ['databases: { a: { host: x, password: p } }', /needs force_user/],
    ['databases: { a: { hosts: [x], max_lag: 1 } }', /target is primary/],
    ['databases: { a: { host: x, auth_query: { sql: s } } }', /expected a user/],
    ['databases: { a: { host: x, tls: { key_file: a.yaml } } }', /both cert_file and key_file/],
    [
      'databases: { a: { host: x, tls: { mode: disable, channel_binding: require } } }',
      /needs TLS/,
    ],
    ['databases: { a: { host: x, pool: { min_size: 21 } } }', /min_size: expected at most/],
  ])('%j', (text, expected) => expect(errors(text)).toEqual([expect.stringMatching(expected)]));

  test.each([
    ['timeouts: { query: -1 }', /expected a duration/],
    ['timeouts: { query: 25d }', /at most 24d/],
    ['listen: { port: 65536 }', /from 1 to 65535/],
    ['pool: { size: 1.5 }', /whole number/],
    ['pool: { size: [1] }', /whole number/],
    ['pool: { mode: fast }', /one of session, transaction, statement/],
    ['pool: { multiplexing: true, session_state: reset }', /conflicts/],
    ['listen: { max_client_conn: 1 }', /did you mean "(listen.)?max_clients"/],
    ['auth_type: md5', /did you mean "auth.method"/],
    ['logfile: a.log', /goes to standard error/],
    ['user: a', /did you mean "users"/],
    ['listen: { host: [] }', /or a unix_socket_dir/],
    ['listen: { proxy_protocol: { trusted: 10.0.0.0/33 } }', /a network/],
    ['http: { port: 6432 }', /another port/],
    ['http: { prot: 1 }', /http.prot: unknown key/],
    ['auth:\n  hba_file:', /hba_file: expected a path/],
    ['auth: { file: . }', /is a directory/],
    ['auth: { query: { password: p } }', /auth.query.user: missing/],
    ['auth: { query: { user: a, password: p, scram_keys: k } }', /conflicts with password/],
    ['auth: { query: { user: a, status_only: true } }', /needs auth.file/],
    ['auth: { method: md5, hba_file: a.yaml }', /conflicts with hba_file/],
    ['auth: { method: cert }', /needs listen.tls.ca_file/],
    ['auth: { ident_file: a.yaml }', /needs hba_file/],
    ['auth: { cache: { notify_channel: c } }', /needs auth.query/],
    ['auth: { file: "${A:?unset}" }', /expected \$\{NAME\}/],
    ['admin: { auth_database: other }', /that databases serves/],
    ['users: { "*": { password: p } }', /takes only/],
    ['peers: { id: 1 }', /either id and members, or dns/],
    ['peers: { members: { 1: a } }', /peers.id: missing/],
    ['peers: { id: 1, members: { one: a } }', /expected an id/],
  ])('%j', (text, expected) =>
    expect(errors(APP + text)).toEqual([expect.stringMatching(expected)]),
  );

  test.each([
    `password: *${SECRET}`,
    `password: !${SECRET}`,
    `password: &${SECRET}`,
    `password: "\\q${SECRET}"`,
    `password: "${SECRET}`,
    `password: @${SECRET}`,
    `password: |${SECRET}`,
    `password: {${SECRET}}`,
    `password: [${SECRET}]`,
    `password: a: ${SECRET}`,
    `password:${SECRET}`,
    `pasword: ${SECRET}`,
    'password_file: ${A}',
    'timeout: ${A}',
    `tls: { mode: a,${SECRET} }`,
  ])('%s does not print the secret', (line) => {
    const text = `${APP}auth:\n  query:\n    user: a\n    ${line}\n`;
    const printed = errors(text, { A: SECRET }).join('\n');
    expect(printed).toMatch(/^a.yaml:\d/);
    expect(printed).not.toContain(SECRET);
  });

  test('a file that is absent, too large, too deep or self-expanding', () => {
    expect(() => loadConfig(join(dir.path, 'absent'))).toThrow(/absent: cannot read it: no such/);
    expect(errors('#'.repeat(MAX_CONFIG_BYTES + 1))[0]).toMatch(/larger than 4 MiB/);
    expect(errors(`databases: ${'['.repeat(20_000)}${']'.repeat(20_000)}`)).not.toEqual([]);
    expect(errors('databases: &a { <<: *a }')[0]).toMatch(/nest deeper/);
    const levels = Array.from(
      { length: 30 },
      (_, n) => `x-${n + 1}: &a${n + 1} { <<: [*a${n}, *a${n}] }`,
    );
    expect(errors(`x-0: &a0 {}\n${levels.join('\n')}\ndatabases: *a30`)[0]).toMatch(/expand to/);
  });

  test('any keys give a configuration or problems, never a crash', () => {
    const names = [
      ...valuesUnder(OUTLINE).flatMap(([key]) => key),
      'databases',
      'users',
      'clusters',
    ];
    const key = fc.constantFrom(...names, '<<', '*', 'constructor', 'hosts', 'cluster');
    const tree = fc.anything({ key, maxDepth: 4, maxKeys: 4 });
    const property = fc.property(
      fc.dictionary(key, tree),
      fc.string(),
      fc.nat(),
      (keys, noise, at) => {
        const text = stringify({ databases: { a: { host: 'h' } }, ...keys });
        const cut = at % text.length;
        for (const each of [text, text.slice(0, cut) + noise + text.slice(cut)]) {
          const { config, problems } = inspect(each);
          expect(config !== undefined || problems.length > 0).toBe(true);
        }
      },
    );
    fc.assert(property, fuzz(150));
  });
});
