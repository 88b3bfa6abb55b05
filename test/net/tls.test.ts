import { execFileSync } from 'node:child_process';
import { createHash, X509Certificate } from 'node:crypto';
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import fc from 'fast-check';
import { pino } from 'pino';
import { describe, expect, test, vi } from 'vitest';
import { configFromObject } from '../../src/config/load.js';
import { certificateExpiries, channelBindingOf } from '../../src/net/certificates.js';
import { LinkReader } from '../../src/net/reader.js';
import { acceptTls, loadTlsIdentity, RenewingIdentity } from '../../src/net/tls-accept.js';
import {
  defer,
  fuzz,
  makeAuthority,
  makeCertificate,
  tempDir,
  waitFor,
  type Certificate,
} from '../support/index.js';
import { linkPair, listenTls } from './links.js';

const authority = makeAuthority();
const server = makeCertificate({ issuer: authority, days: 30 });
const rsa = makeCertificate({ keyType: 'rsa' });
const der = (pem: string) => new X509Certificate(pem).raw;
const hashed = (hash: string, pem: string) => createHash(hash).update(der(pem)).digest();

function selfSigned({ keyFile }: Certificate, ...flags: string[]) {
  const args = ['req', '-x509', '-key', keyFile, '-subj', '/CN=x', ...flags];
  return execFileSync('openssl', args, { encoding: 'utf8' });
}

describe('channel binding data', () => {
  const PSS = ['-sigopt', 'rsa_padding_mode:pss'];

  test.each([
    ['RSA with SHA-256', rsa, ['-sha256'], 'sha256'],
    ['RSA with SHA-512', rsa, ['-sha512'], 'sha512'],
    ['RSA with SHA-1', rsa, ['-sha1'], 'sha256'],
    ['RSA-PSS with SHA-384', rsa, ['-sha384', ...PSS], 'sha384'],
    ['RSA-PSS with SHA-1', rsa, ['-sha1', ...PSS], 'sha256'],
    ['ECDSA with SHA-224', server, ['-sha224'], 'sha224'],
    ['ECDSA with SHA-384', server, ['-sha384'], 'sha384'],
  ])('%s', (_name, key, flags, hash) => {
    const pem = selfSigned(key, ...flags);
    expect(channelBindingOf(der(pem))).toEqual(hashed(hash, pem));
  });

  test('Ed25519 has none', () => {
    expect(channelBindingOf(der(makeCertificate({ keyType: 'ed25519' }).cert))).toBeUndefined();
  });

  test('a damaged certificate gives a hash or nothing', () => {
    const samples = [der(server.cert), der(selfSigned(rsa, ...PSS))];
    const changes = fc.array(fc.tuple(fc.oneof(fc.nat(8), fc.nat(1000)), fc.nat(255)));
    fc.assert(
      fc.property(fc.constantFrom(...samples), changes, fc.nat(2000), (sample, edits, length) => {
        const bytes = Buffer.from(sample);
        for (const [at, value] of edits) bytes[at % bytes.length] = value;
        const binding = channelBindingOf(bytes.subarray(0, length));
        expect([undefined, 28, 32, 48, 64]).toContain(binding?.length);
      }),
      fuzz(1000),
    );
  });
});

describe('accepting', () => {
  async function accept(options: tls.ConnectionOptions, settings = {}, direct = false) {
    const { link, peer: socket } = await linkPair();
    const reader = new LinkReader(link);
    const peer = tls.connect({ socket, ca: authority.cert, servername: 'localhost', ...options });
    peer.on('error', () => {}).write('hello');
    const hello = direct ? await reader.peek(1).then(() => reader.takeBuffered()) : undefined;
    const session = await acceptTls(link, loadTlsIdentity(listenTls(server, settings)), hello);
    expect((await reader.read(5)).toString()).toBe('hello');
    return { ...session, link, reader, socket };
  }
  const note = (pattern: RegExp) => ({ operatorNote: expect.stringMatching(pattern) });
  const withCa = { ca_file: authority.certFile };

  test('gives the binding data and the cipher', async () => {
    const { channelBinding, peer, link } = await accept({});
    expect([channelBinding, peer]).toEqual([hashed('sha256', server.cert), undefined]);
    expect(link.addresses()).toMatchObject({
      address: '127.0.0.1',
      tls: expect.stringMatching(/^TLSv1.3\/TLS_/),
    });
  });

  test('direct TLS needs ALPN', async () => {
    await accept({ ALPNProtocols: ['postgresql'] }, {}, true);
    await expect(accept({}, {}, true)).rejects.toMatchObject(note(/ALPN/));
    await expect(accept({ ALPNProtocols: ['h2'] }, {}, true)).rejects.toMatchObject(note(/proto/));
  });

  test.each(['TLSv1.2', 'TLSv1.3'] as const)('client certificates over %s', async (maxVersion) => {
    const { cert, key } = makeCertificate({ issuer: authority, commonName: 'zoë, jr/O=Shop' });
    expect((await accept({ cert, key, maxVersion }, withCa)).peer).toEqual({
      commonName: 'zoë, jr',
      distinguishedName: 'O=Shop,CN=zo\\C3\\AB\\, jr',
    });
    expect((await accept({ maxVersion }, withCa)).peer).toBeUndefined();
    expect((await accept({ cert, key, maxVersion })).peer).toBeUndefined();
    const stranger = accept({ cert: rsa.cert, key: rsa.key, maxVersion }, withCa);
    await expect(stranger).rejects.toMatchObject(note(/does not vouch/));
  });

  test('honours min_version and ciphers', async () => {
    const old = { maxVersion: 'TLSv1.2' } as const;
    await expect(accept(old, { min_version: 'TLSv1.3' })).rejects.toMatchObject(note(/protocol/));
    const ciphers = 'ECDHE-ECDSA-CHACHA20-POLY1305';
    expect((await accept(old, { ciphers })).link.addresses().tls).toBe(`TLSv1.2/${ciphers}`);
  });

  test('plain bytes that came before the handshake end it', async () => {
    const { link, peer } = await linkPair();
    const reader = new LinkReader(link);
    peer.write('not a handshake');
    await expect(acceptTls(link, loadTlsIdentity(listenTls(server)))).rejects.toThrow(/SSL/);
    await expect(reader.read(1)).rejects.toThrow();
  });

  test('a client that leaves during the handshake ends it', async () => {
    const { link, peer } = await linkPair();
    const accepting = acceptTls(link, loadTlsIdentity(listenTls(server)));
    peer.end(Buffer.of(0x16, 3, 1));
    await expect(accepting).rejects.toMatchObject(note(/closed/));
  });
});

describe('files', () => {
  test.each([
    [{ key_file: rsa.keyFile }, /is not the key of/],
    [{ key_file: server.certFile }, /no unencrypted key/],
    [{ cert_file: server.keyFile }, /no certificate/],
    [{ ca_file: tempDir().write('empty.crt', '') }, /empty.crt: it holds no certificate/],
    [{ cert_file: `${server.certFile}.missing` }, /missing: no such file/],
    [{ ciphers: 'NONSENSE' }, /cipher/],
  ])('refuses %o', (change, message) => {
    expect(() => loadTlsIdentity(listenTls(server, change))).toThrow(message);
  });

  test('takes a byte-order mark and CRLF', () => {
    const saved = (pem: string) => tempDir().write('pem', `\uFEFF${pem.replaceAll('\n', '\r\n')}`);
    const files = { cert_file: saved(server.cert), key_file: saved(server.key) };
    const { channelBinding } = loadTlsIdentity(listenTls(server, files));
    expect(channelBinding).toEqual(hashed('sha256', server.cert));
  });

  test('follows a swapped symlink, and keeps the old pair while the new one is broken', async () => {
    const { path } = tempDir();
    const publish = (version: string, cert: string, key: string) => {
      mkdirSync(join(path, version));
      writeFileSync(join(path, version, 'tls.crt'), cert);
      writeFileSync(join(path, version, 'tls.key'), key);
      symlinkSync(version, join(path, '..data_tmp'));
      renameSync(join(path, '..data_tmp'), join(path, '..data'));
    };
    publish('1', server.cert, server.key);
    for (const name of ['tls.crt', 'tls.key']) symlinkSync(`..data/${name}`, join(path, name));
    const log = pino({ enabled: false });
    const warn = vi.spyOn(log, 'warn');
    const files = { cert_file: join(path, 'tls.crt'), key_file: join(path, 'tls.key') };
    const identity = new RenewingIdentity(listenTls(server, files), log);
    defer(() => identity.close());
    const first = identity.current;

    publish('2', rsa.cert, server.key);
    await waitFor(() => warn.mock.calls.length);
    expect(identity.current).toBe(first);
    publish('3', rsa.cert, rsa.key);
    await waitFor(() => identity.current !== first);
    expect(identity.current.channelBinding).toEqual(hashed('sha256', rsa.cert));
  });

  test('a chain expires with its first certificate, a bundle with its last', () => {
    const dir = tempDir();
    const [cert_file, ca_file] = ['chain', 'bundle'].map((name) =>
      dir.write(name, server.cert + authority.cert),
    );
    const config = configFromObject({
      listen: { tls: { cert_file, key_file: server.keyFile } },
      databases: { app: { host: 'localhost', tls: { ca_file } } },
      auth: { query: { user: 'lookup' } },
    });
    const expiry = ({ cert }: Certificate) => Date.parse(new X509Certificate(cert).validTo);
    expect(certificateExpiries(config)).toEqual([
      { file: ca_file, expiresAt: expiry(authority) },
      { file: cert_file, expiresAt: expiry(server) },
    ]);
  });
});
