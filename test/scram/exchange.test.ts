import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  ClientExchange,
  type ClientOptions,
  deriveKeys,
  formatKeys,
  formatVerifier,
  keysMatch,
  makeVerifier,
  mockVerifier,
  parseKeys,
  parseVerifier,
  SCRAM_SHA_256,
  SCRAM_SHA_256_PLUS,
  ScramError,
  ServerExchange,
  type ServerOptions,
  unprovableVerifier,
  verifierOf,
} from '../../src/scram/index.js';
import { failure, fuzz } from '../support/index.js';

// The example of RFC 7677.
const CLIENT_NONCE = 'rOprNGfwEbeRWgbNEkqO';
const SERVER_PART = '%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0';
const NONCE = CLIENT_NONCE + SERVER_PART;
const SALT = 'W22ZaJ0SNY7soEsUEjb6gQ==';
const PROOF = 'dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=';
const CLIENT_FIRST = `n,,n=user,r=${CLIENT_NONCE}`;
const SERVER_FIRST = `r=${NONCE},s=${SALT},i=4096`;
const CLIENT_FINAL = `c=biws,r=${NONCE},p=${PROOF}`;
const SERVER_FINAL = 'v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=';

const keys = await deriveKeys('pencil', { iterations: 4096, salt: Buffer.from(SALT, 'base64') });
const verifier = verifierOf(keys);
const bytes = (text: string) => Buffer.from(text, 'latin1');
const CERTIFICATE = Buffer.alloc(32, 1);

function startedServer(against = verifier) {
  const server = new ServerExchange({ nonce: SERVER_PART });
  server.start(SCRAM_SHA_256, bytes(CLIENT_FIRST), against);
  return server;
}

function startedClient(secret: ClientOptions['secret'] = { keys }) {
  const client = new ClientExchange({ secret, user: 'user', nonce: CLIENT_NONCE });
  expect(client.start([SCRAM_SHA_256]).clientFirst.toString()).toBe(CLIENT_FIRST);
  return client;
}

async function converse(ours: Partial<ClientOptions>, theirs: ServerOptions) {
  const client = new ClientExchange({ secret: { keys }, ...ours });
  const server = new ServerExchange(theirs);
  const { mechanism, clientFirst } = client.start(server.mechanisms);
  const login = server.finish(await client.respond(server.start(mechanism, clientFirst, verifier)));
  client.finish(login.serverFinal);
  return login;
}

const thrown = (step: () => unknown) => failure(Promise.resolve().then(step));

describe('known answers', () => {
  test('the server side of RFC 7677 yields the keys', () => {
    const server = new ServerExchange({ nonce: SERVER_PART });
    expect(String(server.start(SCRAM_SHA_256, bytes(CLIENT_FIRST), verifier))).toBe(SERVER_FIRST);
    const login = server.finish(bytes(CLIENT_FINAL));
    expect(String(login.serverFinal)).toBe(SERVER_FINAL);
    expect(login.keys).toEqual(keys);
  });

  test.each([{ password: 'pencil' }, { keys }, { derive: async () => keys }])(
    'the client side of RFC 7677, secret %#',
    async (secret) => {
      const client = startedClient(secret);
      expect(String(await client.respond(bytes(SERVER_FIRST)))).toBe(CLIENT_FINAL);
      expect(client.finish(bytes(SERVER_FINAL))).toEqual(keys);
    },
  );

  test("the verifier in CockroachDB's documentation", async () => {
    const text =
      'SCRAM-SHA-256$119680:D1nWfUQfRP2HWbVuK19Ntw==$ulRLI4fp/bvJN/oBC3x6Q8daLnPit2eWLvm2sex9vyc=:XHVeRmT8iboSn0KMbIx3nMRrebR2gIbi+qEMnHfJi+I=';
    expect(formatVerifier(await makeVerifier('password', parseVerifier(text)))).toBe(text);
  });
});

describe('the server side', () => {
  test.each([
    ['', '08P01'],
    ['x,,n=,r=abc', '08P01'],
    ['p=tls-server-end-point,,n=,r=abc', '08P01'],
    ['n,a=other,n=,r=abc', '0A000'],
    ['n,,m=must,n=,r=abc', '0A000'],
    ['n,,r=abc', '08P01'],
    ['n,,n=,r=', '08P01'],
    ['n,,n=,r=a b', '08P01'],
    ['n,,n=,r=abc,', '08P01'],
    ['n,,n=\0,r=abc', '08P01'],
    [`n,,n=,r=${'a'.repeat(1020)}`, '08P01'],
  ])('refuses first message %#', async (text, sqlState) => {
    const start = () => new ServerExchange().start(SCRAM_SHA_256, bytes(text), verifier);
    expect(await thrown(start)).toMatchObject({ sqlState });
  });

  test.each([
    [`c=eSws,r=${NONCE},p=${PROOF}`, '08P01'],
    [`c=biws,r=${CLIENT_NONCE},p=${PROOF}`, '08P01'],
    [`c=biws,r=${NONCE}`, '08P01'],
    [`c=biws,r=${NONCE},p=AAAA`, '08P01'],
    [`${CLIENT_FINAL},x=1`, '08P01'],
    [`${CLIENT_FINAL},p=${PROOF}`, '08P01'],
    [`c=biws,r=${NONCE},x=1,p=${PROOF}`, '28P01'],
    [CLIENT_FINAL.replace('p=d', 'p=e'), '28P01'],
  ])('refuses final message %#, and any second try', async (text, sqlState) => {
    const server = startedServer();
    expect(await thrown(() => server.finish(bytes(text)))).toMatchObject({ sqlState });
    expect(() => server.finish(bytes(CLIENT_FINAL))).toThrow('out of order');
  });

  test('refuses steps out of order', () => {
    expect(() => new ServerExchange().finish(bytes(CLIENT_FINAL))).toThrow('out of order');
    const again = () => startedServer().start(SCRAM_SHA_256, bytes(CLIENT_FIRST), verifier);
    expect(again).toThrow('out of order');
  });

  test('never repeats a nonce', () => {
    const challenge = () =>
      String(new ServerExchange().start(SCRAM_SHA_256, bytes(CLIENT_FIRST), verifier));
    expect(new Set(Array.from({ length: 1000 }, challenge)).size).toBe(1000);
  });

  test('signs any name and ignores it', async () => {
    expect((await converse({ user: 'an=other,ü' }, {})).keys).toEqual(keys);
  });

  test('fails the right proof against an unprovable verifier', () => {
    const server = startedServer(unprovableVerifier(verifier));
    expect(() => server.finish(bytes(CLIENT_FINAL))).toThrow('proof is wrong');
  });
});

describe('channel binding', () => {
  const bound = { channelBinding: CERTIFICATE };

  test('is used when both sides have it', async () => {
    expect((await converse(bound, bound)).mechanism).toBe(SCRAM_SHA_256_PLUS);
    expect((await converse(bound, {})).mechanism).toBe(SCRAM_SHA_256);
    expect((await converse({}, bound)).mechanism).toBe(SCRAM_SHA_256);
  });

  test('fails for another certificate, and when required but not offered', async () => {
    const refused = { failure: 'channel-binding', sqlState: '28000' };
    await expect(converse({ channelBinding: Buffer.alloc(32) }, bound)).rejects.toMatchObject(
      refused,
    );
    await expect(converse({ ...bound, requireChannelBinding: true }, {})).rejects.toMatchObject(
      refused,
    );
  });

  test.each([
    [SCRAM_SHA_256, 'y', '28000'],
    [SCRAM_SHA_256, 'p=tls-server-end-point', '08P01'],
    [SCRAM_SHA_256_PLUS, 'n', '08P01'],
    [SCRAM_SHA_256_PLUS, 'p=tls-unique', '08P01'],
    ['PLAIN', 'n', '08P01'],
  ])('refuses %s with flag %s', async (mechanism, flag, sqlState) => {
    const start = () =>
      new ServerExchange(bound).start(mechanism, bytes(`${flag},,n=,r=a`), verifier);
    expect(await thrown(start)).toMatchObject({ sqlState });
  });

  test('takes flag y when PLUS was not offered', () => {
    const reply = new ServerExchange().start(SCRAM_SHA_256, bytes('y,,n=,r=a'), verifier);
    expect(String(reply)).toMatch(/^r=a.{24},s=/);
  });
});

describe('the client side', () => {
  test.each([
    [`r=${CLIENT_NONCE},s=${SALT},i=4096`, 'malformed'],
    [`r=x${NONCE},s=${SALT},i=4096`, 'malformed'],
    [`r=${NONCE}${'x'.repeat(1000)},s=${SALT},i=4096`, 'malformed'],
    [`m=x,${SERVER_FIRST}`, 'malformed'],
    [`r=${NONCE},s=*,i=4096`, 'malformed'],
    [`r=${NONCE},s=${SALT},i=0`, 'malformed'],
    [`r=${NONCE},s=${SALT},i=4095`, 'unsafe-parameters'],
    [`r=${NONCE},s=AAAA,i=4096`, 'unsafe-parameters'],
    [`r=${NONCE},s=${SALT},i=2000001`, 'unsafe-parameters'],
  ])('refuses challenge %#', async (text, failure) => {
    const client = startedClient({ password: 'pencil' });
    await expect(client.respond(bytes(text))).rejects.toMatchObject({ failure });
  });

  test('sends no proof with keys for another salt', async () => {
    const challenge = bytes(SERVER_FIRST.replace('s=W', 's=X'));
    await expect(startedClient().respond(challenge)).rejects.toMatchObject({
      failure: 'key-mismatch',
    });
  });

  test.each([`v=${PROOF}`, 'v=', 'e=invalid-proof'])('refuses the ending %s', async (text) => {
    const client = startedClient();
    await client.respond(bytes(SERVER_FIRST));
    expect(() => client.finish(bytes(text))).toThrow(ScramError);
    expect(() => client.finish(bytes(SERVER_FINAL))).toThrow('out of order');
  });

  test('refuses an ending before the challenge, and unknown mechanisms', () => {
    expect(() => startedClient().finish(bytes(SERVER_FINAL))).toThrow('out of order');
    expect(() => new ClientExchange({ secret: { keys } }).start(['OAUTHBEARER'])).toThrow(
      'no SASL',
    );
  });
});

describe('verifiers and keys', () => {
  test('survive formatting, and neither is taken for the other', () => {
    expect(parseVerifier(formatVerifier(verifier))).toEqual(verifier);
    expect(keysMatch(parseKeys(formatKeys(keys)), verifier)).toBe(true);
    expect(keysMatch({ ...keys, clientKey: verifier.storedKey }, verifier)).toBe(false);
    expect(() => parseKeys(formatVerifier(verifier))).toThrow('expected');
    expect(() => parseVerifier(formatKeys(keys))).toThrow('expected');
  });

  test('weak ones are refused with the reason', () => {
    expect(() => parseVerifier(formatVerifier({ ...verifier, iterations: 4095 }))).toThrow('4095');
    const salt = Buffer.alloc(7);
    expect(() => parseVerifier(formatVerifier({ ...verifier, salt }))).toThrow('7 bytes of salt');
  });

  test.each([8, 16, 32, 100])('a mock salt of %i bytes depends on secret and name', (saltBytes) => {
    const saltOf = (secret: string, role: string) =>
      mockVerifier(bytes(secret), role, { iterations: 4096, saltBytes }).salt;
    expect(saltOf('one', 'a')).toHaveLength(saltBytes);
    expect(saltOf('one', 'a')).toEqual(saltOf('one', 'a'));
    expect(saltOf('one', 'a')).not.toEqual(saltOf('one', 'b'));
    expect(saltOf('one', 'a')).not.toEqual(saltOf('two', 'a'));
  });
});

describe('fuzzing', () => {
  const noise = fc.oneof(
    fc.string({ unit: fc.constantFrom(...',=$:prnycsivm\0\xff'), maxLength: 4 }),
    fc.uint8Array({ maxLength: 1100 }).map((array) => Buffer.from(array).toString('latin1')),
  );
  const mutations = (text: string) =>
    fc
      .tuple(fc.nat(text.length), fc.nat(8), noise)
      .map(([at, drop, insert]) => text.slice(0, at) + insert + text.slice(at + drop))
      .filter((changed) => changed !== text);

  /** Whether the step passed. Any error but a ScramError fails the test. */
  async function passes(step: () => unknown) {
    try {
      await step();
      return true;
    } catch (error) {
      expect(error).toBeInstanceOf(ScramError);
      return false;
    }
  }

  /** Base64 has spare bits at its end, so two spellings can mean the same proof. */
  const decoded = (text: string) =>
    text.replace(/(?<=[pv]=)[\w+/]{43}=$/, (key) => Buffer.from(key, 'base64').toString('hex'));

  test('no changed client message logs in', async () => {
    const conversations = fc.oneof(
      fc.tuple(mutations(CLIENT_FIRST), fc.constant(CLIENT_FINAL)),
      fc.tuple(fc.constant(CLIENT_FIRST), mutations(CLIENT_FINAL)),
    );
    const property = fc.asyncProperty(conversations, async ([first, final]) => {
      fc.pre(first !== CLIENT_FIRST || decoded(final) !== decoded(CLIENT_FINAL));
      const server = new ServerExchange({ nonce: SERVER_PART });
      const logIn = () =>
        server.start(SCRAM_SHA_256, bytes(first), verifier) && server.finish(bytes(final));
      expect(await passes(logIn)).toBe(false);
    });
    await fc.assert(property, fuzz(500));
  });

  test('no changed challenge passes with the old signature', async () => {
    const property = fc.asyncProperty(mutations(SERVER_FIRST), async (challenge) => {
      const client = startedClient();
      const logIn = async () =>
        (await client.respond(bytes(challenge))) && client.finish(bytes(SERVER_FINAL));
      expect(await passes(logIn)).toBe(false);
    });
    await fc.assert(property, fuzz(300));
  });

  test('a changed signature or verifier gets a clear error or is read', async () => {
    const inputs = [mutations(SERVER_FINAL), mutations(formatVerifier(verifier))] as const;
    const property = fc.asyncProperty(...inputs, async (ending, text) => {
      const client = startedClient();
      await client.respond(bytes(SERVER_FIRST));
      if (await passes(() => client.finish(bytes(ending)))) {
        expect(decoded(ending.split(',')[0]!)).toBe(decoded(SERVER_FINAL));
      }
      if (await passes(() => parseVerifier(text))) {
        expect(parseVerifier(formatVerifier(parseVerifier(text)))).toEqual(parseVerifier(text));
      }
    });
    await fc.assert(property, fuzz(300));
  });
});
