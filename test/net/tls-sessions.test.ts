import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import tls from 'node:tls';
import { describe, expect, test } from 'vitest';
import { LinkReader } from '../../src/net/reader.js';
import { acceptTls, loadTlsIdentity, type TlsIdentity } from '../../src/net/tls-accept.js';
import { failure, makeAuthority, makeCertificate, tempDir } from '../support/index.js';
import { linkPair, listenTls } from './links.js';

// What we rely on Node and OpenSSL to do with a client's connection.

const authority = makeAuthority();
const server = makeCertificate({ issuer: authority, keyType: 'rsa' });
const identityWith = (settings = {}) => loadTlsIdentity(listenTls(server, settings));
const withCa = identityWith({ ca_file: authority.certFile });

/** Ends with a byte each way, so that whatever follows the handshake has arrived. */
async function open(identity: TlsIdentity, options: tls.ConnectionOptions) {
  const { link, peer: socket } = await linkPair();
  const reader = new LinkReader(link);
  const client = tls.connect({ socket, ca: authority.cert, servername: 'localhost', ...options });
  const sessions: Buffer[] = [];
  client.on('error', () => {}).on('session', (session) => sessions.push(session));
  const { peer } = await acceptTls(link, identity);
  const exchange = async () => {
    client.write('?');
    await reader.read(1);
    link.write(Buffer.from('!'));
    await once(client, 'data');
  };
  await exchange();
  return { client, peer, sessions, exchange };
}

describe.each(['TLSv1.2', 'TLSv1.3'] as const)('%s', (maxVersion) => {
  test("a session is not resumed, so an earlier one's certificate does not count", async () => {
    const { cert, key } = makeCertificate({ issuer: authority, commonName: 'alice' });
    const first = await open(withCa, { cert, key, maxVersion });
    expect(first.peer?.commonName).toBe('alice');
    const session = first.sessions.at(-1) ?? first.client.getSession();
    const second = await open(withCa, { session, maxVersion });
    expect([second.client.isSessionReused(), second.peer]).toEqual([false, undefined]);
  });

  test('the name is that of the first certificate of a chain, which must be whole', async () => {
    const middle = makeAuthority({ issuer: authority, commonName: 'middle' });
    const { cert, key } = makeCertificate({ issuer: middle, commonName: 'alice' });
    const { peer } = await open(withCa, { cert: cert + middle.cert, key, maxVersion });
    expect(peer?.commonName).toBe('alice');
    await expect(open(withCa, { cert, key, maxVersion })).rejects.toMatchObject({
      operatorNote: expect.stringContaining('does not vouch'),
    });
  });
});

test('a renegotiation is refused', async () => {
  const { client } = await open(withCa, { maxVersion: 'TLSv1.2' });
  const renegotiated = new Promise((resolve, reject) => {
    client.on('error', reject).renegotiate({}, resolve);
  });
  expect((await failure(renegotiated)).message).toContain('no renegotiation');
});

test('a list of DHE ciphers can be used', async () => {
  const ciphers = 'DHE-RSA-AES256-GCM-SHA384';
  const { client } = await open(identityWith({ ciphers }), { ciphers, maxVersion: 'TLSv1.2' });
  expect(client.getCipher().name).toBe(ciphers);
});

test('a list of only TLS 1.3 suites turns TLS 1.2 off, and one of none leaves 1.3 on', async () => {
  const ciphers = 'TLS_CHACHA20_POLY1305_SHA256';
  const modern = identityWith({ ciphers });
  expect((await open(modern, {})).client.getCipher().name).toBe(ciphers);
  await expect(open(modern, { maxVersion: 'TLSv1.2' })).rejects.toThrow();
  const old = identityWith({ ciphers: 'ECDHE-RSA-AES256-GCM-SHA384' });
  expect((await open(old, {})).client.getProtocol()).toBe('TLSv1.3');
});

test("files that cannot be used leave no error in OpenSSL's queue for an open connection", async () => {
  const { exchange } = await open(withCa, {});
  const garbled = tempDir().write('crt', server.cert.replace(/\n.{8}/, '\nAAAAAAAA'));
  for (const change of [
    { key_file: authority.keyFile },
    { key_file: server.certFile },
    { cert_file: garbled },
    { ciphers: 'NONSENSE' },
  ]) {
    expect(() => identityWith(change)).toThrow();
    await exchange();
  }
});

// PostgreSQL's manual gives this command for the form that `clientname=DN` compares.
test.each([
  'zoë 日本/O=Shop',
  ' a \\+ b /OU=#x;<y>"/DC=com/emailAddress=a@b.c',
  'line\nbreak\\\\/O=x=y',
  'a+UID=b+OU=c/O=Shop',
])('the distinguished name of %j is spelt as in PostgreSQL', async (commonName) => {
  const { cert, key } = makeCertificate({ issuer: authority, commonName });
  const args = ['x509', '-noout', '-subject', '-nameopt', 'RFC2253'];
  const printed = execFileSync('openssl', args, { input: cert, encoding: 'utf8' });
  const { peer } = await open(withCa, { cert, key });
  expect(`subject=${peer?.distinguishedName}\n`).toBe(printed);
});
