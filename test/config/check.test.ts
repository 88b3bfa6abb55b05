import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { z } from 'zod';
import { loadChecked } from '../../src/app/files.js';
import { configFromObject } from '../../src/config/load.js';
import { formatWarning, warningsAbout } from '../../src/config/warnings.js';
import { defer, makeCertificate, postgres, ROOT, scrampool, tempDir } from '../support/index.js';

const CONFIG = join(ROOT, 'config');
const certificate = makeCertificate();

describe('the examples', () => {
  const examples = readdirSync(CONFIG).filter((name) => name.endsWith('.yaml'));
  const schema = z.fromJSONSchema(
    JSON.parse(readFileSync(join(CONFIG, 'scrampool.schema.json'), 'utf8')),
  );

  test.each(examples)('%s is valid, also for an editor', (name) => {
    const dir = tempDir();
    cpSync(CONFIG, dir.path, { recursive: true });
    dir.write('tls/scrampool.crt', certificate.cert);
    dir.write('tls/scrampool.key', certificate.key);
    dir.write('tls/ca.crt', certificate.cert);
    dir.write('secrets/scrampool_auth', 'password\n');
    dir.write('secrets/mock', 'a secret of enough characters\n');
    dir.write('secrets/userlist.txt', '');
    const before = process.env;
    process.env = { ...before, AUTH_PASSWORD: 'password', DB_HOST: 'db.internal' };
    defer(() => (process.env = before));
    expect([...warningsAbout(loadChecked(join(dir.path, name)))]).toEqual([]);
    expect(schema.safeParse(parse(readFileSync(join(CONFIG, name), 'utf8'))).error).toBeUndefined();
  });

  test('an editor sees a wrong key or value', () => {
    expect(schema.safeParse({ databases: {}, pool: { sise: 1 } }).success).toBe(false);
    expect(schema.safeParse({ databases: {}, pool: { mode: 'fast' } }).success).toBe(false);
    expect(schema.safeParse({ databases: {}, auth: { hba_file: null } }).success).toBe(true);
  });
});

test('check accepts a valid file offline, and warns of what cannot work', async () => {
  const file = tempDir().write('a.yaml', 'databases: { app: { host: nowhere.invalid } }');
  const result = await scrampool(['check'], { env: { SCRAMPOOL_CONFIG: file } });
  expect(result).toMatchObject({ code: 0, stdout: `${file} is valid\n` });
  expect(result.stderr).toMatch(/^warning: .*no source has the passwords for "app"/);
});

test.each([
  ['databases.a', { databases: { a: { host: 'x', max_server_connections: 2 } } }, 3],
  ['clusters.c', { databases: { a: { cluster: 'c' }, b: { cluster: 'c' } } }, 6],
  [
    'users.r',
    { databases: { a: { host: 'x', force_user: 'r' }, b: { host: 'y', force_user: 'r' } } },
    6,
  ],
  [
    'clusters.c',
    {
      databases: { a: { cluster: 'c' } },
      users: { p: { pool: { min_size: 4 } }, q: { pool: { min_size: 4 } } },
    },
    8,
  ],
  [undefined, { databases: { a: { cluster: 'c', max_server_connections: 3 } } }, 0],
])('guarantees that exceed the cap of %s get a warning', (cap, keys, total) => {
  const config = configFromObject({
    auth: { query: { user: 'lookup' } },
    pool: { min_size: 3 },
    clusters: { c: { host: 'x', max_server_connections: 5 } },
    users: { r: { max_server_connections: 5, password: 'secret' } },
    ...keys,
  });
  const expected = `${cap}.max_server_connections: pool.min_size guarantees ${total} `;
  expect([...warningsAbout(config)].map(formatWarning)).toEqual(
    cap ? [expect.stringContaining(expected)] : [],
  );
});

test('with both variables set, check examines the file and says so', async () => {
  const file = tempDir().write('a.yaml', 'databases: {}');
  const env = { SCRAMPOOL_CONFIG: file, SCRAMPOOL_UPSTREAM: 'postgres://a@db' };
  const result = await scrampool(['check'], { env });
  expect(result).toMatchObject({ code: 0, stdout: `${file} is valid\n` });
  expect(result.stderr).toMatch(/only the file is examined/);
});

test('check and doctor take a URL, as run does', async () => {
  await postgres.installLookup();
  const { user, password } = postgres.lookup;
  const url = `postgres://${user}:${password}@${postgres.host}:${postgres.port}`;
  const [valid, noAuthority, examined] = await Promise.all([
    scrampool(['check'], { env: { SCRAMPOOL_UPSTREAM: url } }),
    scrampool(['check', '--upstream', `${url}?sslrootcert=/absent.crt`]),
    scrampool(['doctor', '--json', '--upstream', url.replace(password, 'wrong')]),
  ]);
  expect(valid).toMatchObject({ code: 0, stdout: '--upstream is valid\n' });
  expect(noAuthority).toMatchObject({ code: 2, stderr: expect.stringContaining('/absent.crt') });
  expect(JSON.parse(examined.stdout).findings).toContainEqual(
    expect.objectContaining({ code: 'login-failed' }),
  );
});

test.each(['check', 'run', 'doctor'])(
  '%s reports the faults of every file at once',
  async (command) => {
    const dir = tempDir();
    dir.write('s.crt', certificate.cert);
    dir.write('other.key', makeCertificate().key);
    dir.write('users.txt', '"a" "b"\nc hunter2\n');
    dir.write('hba.conf', 'host all all all scram-sha-256\nhost all all all md55\n');
    dir.write('empty', '');
    const file = dir.write(
      'a.yaml',
      `listen:
  tls: { cert_file: s.crt, key_file: other.key }
databases:
  app: { host: db, tls: { ca_file: empty } }
users:
  a: { scram_keys: hunter2 }
  b: { password_file: empty }
  c: { password_file: absent }
pool: { sise: 1 }
auth:
  file: users.txt
  hba_file: hba.conf
  mock_secret_file: empty`,
    );
    const { code, stderr } = await scrampool([command, '--config', file]);
    expect(code).toBe(2);
    expect(stderr).not.toContain('hunter2');
    expect(stderr.replaceAll(`${dir.path}/`, '').trim().split('\n')).toEqual(
      [
        /a.yaml:2: listen.tls: other.key is not the key of s.crt/,
        /^a.yaml:4: databases.app.tls: cannot use empty/,
        /^a.yaml:6: users.a.scram_keys: /,
        /^a.yaml:7: users.b.password_file: empty is empty/,
        /^a.yaml:8: users.c.password_file: cannot read absent/,
        /^a.yaml:9: pool.sise: /,
        /^a.yaml:13: auth.mock_secret_file: empty must hold/,
        /^users.txt:2: /,
        /^hba.conf:2: /,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
  },
);

test('a URL with a password, which no request could use, is refused without being repeated', () => {
  const text = 'databases: {}\nauth: { http: { url: "https://a:hunter2@vault.invalid" } }';
  const load = () => loadChecked(tempDir().write('a.yaml', text));
  expect(load).toThrow(/auth.http.url: .*token_file/);
  expect(load).not.toThrow(/hunter2/);
});
