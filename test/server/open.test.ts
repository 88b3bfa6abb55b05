import net from 'node:net';
import tls from 'node:tls';
import { describe, expect, test } from 'vitest';
import { LinkReader } from '../../src/net/reader.js';
import { parseError } from '../../src/protocol/replies.js';
import { deriveKeys, formatKeys, parseVerifier } from '../../src/scram/index.js';
import { connectDriver } from '../../src/server/driver.js';
import { directEndpoint } from '../../src/server/endpoint.js';
import { KeyDerivations, loadSecret } from '../../src/server/secret.js';
import {
  defer,
  failure,
  freePort,
  listen,
  makeAuthority,
  makeCertificate,
  msg,
  PG_MAJOR,
  postgres,
  psql,
  scalar,
  startPostgres,
  startRelay,
  tempDir,
  waitFor,
  type Login,
} from '../support/index.js';
import { open, optionsFor, refusal, type Changes } from './opening.js';

const authority = makeAuthority();
const stranger = makeAuthority();
const ca_file = authority.certFile;
const server = await startPostgres({
  tls: makeCertificate({ issuer: authority, names: ['*.db.test', '*.internal', '127.0.0.1'] }),
  hba: [
    'local all all scram-sha-256',
    'hostssl all tls_only all scram-sha-256',
    'hostnossl all plain_only all scram-sha-256',
    'hostssl all by_certificate all cert',
    'host all trusted all trust',
    'hostssl all trusted_in_tls all trust',
    'hostnossl all trusted_in_plain all trust',
    'host all trusted_in_tls,trusted_in_plain all scram-sha-256',
    'host all hashed all md5',
    'host all in_clear all password',
    'host all app,rotated all scram-sha-256',
  ],
});

async function role(user: string): Promise<Login> {
  return { ...(await server.createRole({ user, password: 'pässword' })), database: 'postgres' };
}

async function storedSecret({ user }: Login, on = server): Promise<string> {
  const [row] = await on.sql('SELECT rolpassword FROM pg_authid WHERE rolname = $1', [user]);
  return row!.rolpassword;
}

async function keysOf(login: Login, on = server) {
  const keys = await deriveKeys(login.password, parseVerifier(await storedSecret(login, on)));
  return { kind: 'keys', keys } as const;
}

const app = await role('app');
const tlsOnly = await role('tls_only');
const plainOnly = await role('plain_only');
const trusted = await role('trusted');
const wrongPasswords = [await role('trusted_in_tls'), await role('trusted_in_plain')].map(
  (login) => ({ ...login, password: 'wrong' }),
);
const NONE = { secret: { kind: 'none' } } as const;

describe('logging in', () => {
  test('with keys, and with startup parameters', async () => {
    const parameters = [
      ['application_name', 'mine'],
      ['user', 'postgres'],
    ] as const;
    const backend = await open(server, app, { secret: await keysOf(app), parameters });
    expect(backend.parameters.get('application_name')).toBe('mine');
    const sql = 'SELECT usename, client_port FROM pg_stat_activity WHERE pid = $1';
    expect(await server.sql(sql, [backend.processId])).toEqual([
      { usename: 'app', client_port: backend.addresses.localPort },
    ]);
  });

  test('a password that was set again is told from other failures', async () => {
    const login = await role('rotated');
    const secret = await keysOf(login);
    await open(server, login);
    await server.sql(`ALTER ROLE rotated PASSWORD '${login.password}'`);
    expect(await refusal(server, login, { secret })).toMatch(/^key-mismatch: .*verifier.*differs/);
    await open(server, login);
    expect(await refusal(server, { ...login, password: 'wrong' })).toMatch(/^key-mismatch/);
    expect(await refusal(server, login, NONE)).toMatch(/^no-secret: .*password_file/);
  });

  test('PBKDF2 runs once for a password and a salt', async () => {
    const salting = { iterations: 4096, salt: Buffer.alloc(16) };
    const derivations = new KeyDerivations(60_000);
    const keys = await derivations.keysOf('one', salting);
    expect(await derivations.keysOf('one', { ...salting })).toBe(keys);
    expect(await derivations.keysOf('two', salting)).not.toEqual(keys);
    expect(await derivations.keysOf('one', { ...salting, iterations: 4097 })).not.toEqual(keys);
  });

  test('with MD5, from a hash or a password', async () => {
    const login = await role('hashed');
    const keys = await keysOf(login);
    await server.sql(`SET password_encryption = md5; ALTER ROLE hashed PASSWORD 'pässword'`);
    const secret = { kind: 'md5', hash: await storedSecret(login) } as const;
    await open(server, login, { secret });
    await open(server, login);
    expect(await refusal(server, login, { secret: keys })).toMatch(/^key-mismatch: .*for MD5/);
    expect(await refusal(server, app, { secret })).toMatch(/^key-mismatch: .*for SCRAM/);
  });

  test('a password goes in clear only over verified TLS', async () => {
    const login = await role('in_clear');
    await open(server, login, { tls: { mode: 'verify-full', ca_file } });
    for (const mode of ['disable', 'allow', 'prefer', 'require'] as const) {
      expect(await refusal(server, login, { tls: { mode } })).toMatch(/^no-secret: .*verified TLS/);
    }
  });

  test('with trust, or a certificate', async () => {
    await open(server, trusted, NONE);
    const login = await role('by_certificate');
    const { certFile, keyFile } = makeCertificate({ issuer: authority, commonName: login.user });
    await open(server, login, { ...NONE, tls: { cert_file: certFile, key_file: keyFile } });
    expect(await refusal(server, login, NONE)).toMatch(/^refused: .*client certificate/);
  });

  test('over a unix socket, which never has TLS', async () => {
    const to = { host: server.socketDir, port: server.port };
    const { addresses } = await open(to, app, { tls: { mode: 'verify-full', ca_file } });
    expect(addresses).toMatchObject({ address: 'unix', tls: undefined });
  });

  test("keeps the server's own error whole", async () => {
    const error = await failure(open(server, { ...app, database: 'missing' }));
    expect(error).toMatchObject({ kind: 'refused', code: '3D000' });
    expect(error).toHaveProperty(
      'fields',
      expect.toSatisfy((fields) => fields.get('R') === 'InitPostgres'),
    );
  });

  test("tries each of a name's addresses, and keeps hosts out of the client's message", async () => {
    const addresses = ['127.0.0.2', server.host];
    const endpoint = { ...directEndpoint('db.test', server.port), addresses };
    await open(server, app, { endpoint });
    expect(await failure(open({ ...server, port: await freePort() }, app))).toMatchObject({
      kind: 'unreachable',
      message: 'could not connect to the database server',
      operatorNote: expect.stringContaining('ECONNREFUSED'),
    });
  });
});

/** `ssl_max_protocol_version` came with PostgreSQL 12. */
const canLimitTlsVersion = (await postgres.majorVersion()) >= 12;

describe('tls.mode', () => {
  test.each([
    ['disable', app, false],
    ['allow', app, false],
    ['allow', tlsOnly, true],
    ['prefer', app, true],
    ['prefer', plainOnly, false],
    ['require', app, true],
  ] as const)('%s, as %o', async (mode, login, encrypted) => {
    const { processId } = await open(server, login, { tls: { mode } });
    const rows = await server.sql('SELECT ssl FROM pg_stat_ssl WHERE pid = $1', [processId]);
    expect(rows).toEqual([{ ssl: encrypted }]);
  });

  test.each(['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const)(
    '%s ends as it does in psql',
    async (mode) => {
      const encrypted = 'SELECT ssl::text FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
      async function compare(login: Login, root: string | undefined) {
        const PGSSLROOTCERT = root ?? `${ca_file}.missing`;
        const env = { PGSSLMODE: mode, PGSSLROOTCERT, PGHOSTADDR: server.host };
        // By name, since libpq reads a certificate's addresses only from version 15 on.
        const named = { host: 'a.db.test', port: server.port };
        const expected = (await psql(named, login, encrypted, { env })).stdout.trim();
        const actual = await open(server, login, {
          tls: { mode, ca_file: root, server_name: named.host },
        }).then(
          ({ addresses }) => String(addresses.tls !== undefined),
          () => '',
        );
        expect(actual, `${login.user} with ${root}`).toBe(expected);
      }
      for (const login of [app, tlsOnly, plainOnly, ...wrongPasswords]) {
        await Promise.all(
          [undefined, ca_file, stranger.certFile].map((root) => compare(login, root)),
        );
      }
    },
  );

  test('a wrong password is reported, whichever attempt found it', async () => {
    for (const mode of ['allow', 'prefer'] as const) {
      for (const login of [app, tlsOnly, plainOnly]) {
        const wrong = { ...login, password: 'wrong' };
        expect(await refusal(server, wrong, { tls: { mode } })).toMatch(/^key-mismatch/);
      }
    }
  });

  test.each(['a.internal', 'my_db.db.test', 'A.DB.test', 'db.test', 'a.b.internal', 'internal'])(
    'a wildcard matches %s as it does in psql',
    async (name) => {
      const env = { PGSSLMODE: 'verify-full', PGSSLROOTCERT: ca_file, PGHOSTADDR: server.host };
      const { code } = await psql({ host: name, port: server.port }, app, 'SELECT 1', { env });
      const tls = { mode: 'verify-full', ca_file, server_name: name } as const;
      expect(await open(server, app, { tls }).then(Boolean, () => false)).toBe(code === 0);
    },
  );

  test.runIf(canLimitTlsVersion)('min_version and ciphers', async () => {
    const old = await startPostgres({
      tls: makeCertificate(),
      settings: { ssl_max_protocol_version: 'TLSv1.2' },
    });
    const ciphers = 'ECDHE-ECDSA-CHACHA20-POLY1305';
    const { addresses } = await open(old, old.superuser, { tls: { mode: 'require', ciphers } });
    expect(addresses.tls).toBe(`TLSv1.2/${ciphers}`);
    for (const demand of [{ min_version: 'TLSv1.3' }, { ciphers: 'AES128-SHA' }] as const) {
      const tls = { mode: 'require', ...demand } as const;
      expect(await refusal(old, old.superuser, { tls })).toMatch(/^tls: /);
    }
  });

  test('the stricter modes never fall back', async () => {
    expect(await refusal(server, tlsOnly, { tls: { mode: 'disable' } })).toMatch(/pg_hba.conf/);
    expect(await refusal(server, plainOnly, { tls: { mode: 'require' } })).toMatch(/pg_hba.conf/);
    await open(postgres, postgres.superuser);
    const required = await refusal(postgres, postgres.superuser, { tls: { mode: 'require' } });
    expect(required).toMatch(/^tls: .*does not offer TLS/);
  });

  test.each([
    [{ mode: 'verify-full', ca_file }, true],
    [{ mode: 'verify-full', ca_file, server_name: 'one.db.test' }, true],
    [{ mode: 'verify-full', ca_file, server_name: 'two.one.db.test' }, false],
    [{ mode: 'verify-full', ca_file, server_name: 'db.test' }, false],
    [{ mode: 'verify-full', ca_file, server_name: '192.0.2.1' }, false],
    [{ mode: 'verify-full', ca_file, server_name: 'localhost' }, false],
    [{ mode: 'verify-full', ca_file: stranger.certFile }, false],
    [{ mode: 'verify-full' }, false],
    [{ mode: 'verify-ca', ca_file, server_name: 'other.test' }, true],
    [{ mode: 'verify-ca', ca_file: stranger.certFile }, false],
    [{ mode: 'verify-ca' }, false],
    [{ mode: 'require', ca_file: stranger.certFile }, false],
  ] as const)('%o passes: %s', async (tls, passes) => {
    if (passes) expect((await open(server, app, { tls })).addresses.tls).toMatch(/^TLS/);
    else expect(await refusal(server, app, { tls })).toMatch(/^tls: /);
  });

  test('prefer goes on without TLS when the handshake fails, as in libpq', async () => {
    const backend = await open(server, app, { tls: { ca_file: stranger.certFile } });
    expect(backend.addresses.tls).toBeUndefined();
  });
});

describe('channel binding', () => {
  const required = { channel_binding: 'require' } as const;

  /** Ends TLS with a certificate of its own, and passes everything on over TLS. */
  async function startTerminator() {
    const { cert, key } = makeCertificate({ issuer: authority });
    const names: unknown[] = [];
    const terminator = tls.createServer({ cert, key }, (inner) => {
      names.push(inner.servername);
      const plain = net.connect(server.port, server.host);
      plain.write(msg.sslRequest());
      plain.once('data', () => {
        const outer = tls.connect({ socket: plain, rejectUnauthorized: false });
        inner.on('error', () => {}).pipe(outer);
        outer.on('error', () => {}).pipe(inner);
      });
      defer(() => plain.destroy());
    });
    const address = await listen((socket) => {
      socket.once('data', () => socket.write('S', () => terminator.emit('connection', socket)));
    });
    return { ...address, names };
  }

  test.runIf(PG_MAJOR >= 11)('keys bind to an ECDSA and to an RSA certificate', async () => {
    await open(server, app, { secret: await keysOf(app), tls: required });
    const rsa = await startPostgres({ tls: makeCertificate({ keyType: 'rsa', digest: 'sha384' }) });
    await open(rsa, rsa.superuser, { secret: await keysOf(rsa.superuser, rsa), tls: required });
  });

  test.runIf(PG_MAJOR >= 11)(
    'a relay with another certificate fails, though the same authority signed it',
    async () => {
      const relay = await startTerminator();
      const secret = await keysOf(app);
      const verified = { mode: 'verify-full', ca_file, server_name: 'localhost' } as const;
      for (const tls of [verified, { mode: 'prefer' } as const]) {
        expect(await refusal(relay, app, { secret, tls })).toMatch(
          /binding check failed.*ends TLS/,
        );
      }
      await open(relay, app, { secret, tls: { ...verified, channel_binding: 'disable' } });
      expect(relay.names).toEqual(['localhost', false, 'localhost']);
    },
  );

  test('require refuses every login without it', async () => {
    expect(await refusal(server, trusted, { tls: required })).toMatch(/^tls: .*not ask for SCRAM/);
    const plain = await refusal(server, app, { tls: { ...required, mode: 'disable' } });
    expect(plain).toMatch(/^tls: .*PLUS is not available/);
  });
});

test.each<[string, Changes['tls'], number]>([
  ['plain', { mode: 'disable' }, 80877102],
  ['TLS', { mode: 'verify-full', ca_file }, 80877103],
])('cancels a query on a %s connection the same way', async (_name, tls, firstCode) => {
  const relay = await startRelay(server);
  const backend = await open(relay, app, { tls });
  const firstPacket = new Promise<Buffer>((resolve) => {
    relay.onLink = ({ client }) => client.once('data', resolve);
  });
  backend.link.write(msg.query('SELECT pg_sleep(60)'));
  const sleeping = "SELECT FROM pg_stat_activity WHERE pid = $1 AND wait_event = 'PgSleep'";
  await waitFor(async () => (await server.sql(sleeping, [backend.processId])).length);
  await backend.cancel(AbortSignal.timeout(30_000));
  const reader = new LinkReader(backend.link);
  await reader.readMessage(1000);
  expect(parseError((await reader.readMessage(1000)).body).code).toBe('57014');
  expect((await firstPacket).readInt32BE(4)).toBe(firstCode);
  relay.stall();
  await expect(backend.cancel(AbortSignal.timeout(50))).rejects.toHaveProperty('kind');
});

test('pg runs over our connection, and notices its end', async () => {
  const client = await connectDriver(optionsFor(server, app, { secret: await keysOf(app) }));
  expect(await scalar(client, 'SELECT repeat($1, 100000)', ['é'])).toBe('é'.repeat(100_000));
  expect((await failure(client.query('SELECT 1/0'))).code).toBe('22012');
  await client.end();
  const doomed = await connectDriver(optionsFor(server, app));
  const ended = new Promise((resolve) => doomed.once('end', resolve));
  await failure(doomed.query('SELECT pg_terminate_backend(pg_backend_pid())'));
  await ended;
});

test('loads each kind of configured secret', async () => {
  const dir = tempDir();
  const password_file = dir.write('password', '\uFEFF two words \r\n');
  expect(await loadSecret({ password_file })).toMatchObject({ password: ' two words ' });
  dir.write('password', Buffer.from('\uFEFFpässword\r\n', 'utf16le'));
  expect(await loadSecret({ password_file })).toMatchObject({ password: 'pässword' });
  dir.write('password', Buffer.from('pässword', 'latin1'));
  expect((await failure(loadSecret({ password_file }))).cause).toHaveProperty(
    'message',
    expect.stringContaining('not UTF-8'),
  );
  dir.write('password', '\n');
  await expect(loadSecret({ password_file })).rejects.toMatchObject({ kind: 'no-secret' });
  const secret = await keysOf(app);
  expect(await loadSecret({ scram_keys: formatKeys(secret.keys) })).toEqual(secret);
  const hash = 'md5'.padEnd(35, 'a');
  expect(await loadSecret({ password: hash })).toEqual({ kind: 'md5', hash });
  expect(await loadSecret({})).toEqual({ kind: 'none' });
});
