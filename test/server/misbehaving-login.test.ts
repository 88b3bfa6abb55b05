import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import { connectDriver, ReplyGuard } from '../../src/server/driver.js';
import { ServerFailure } from '../../src/server/failure.js';
import {
  failure,
  frame,
  fuzz,
  int16,
  int32,
  msg,
  scramAnswer,
  scriptedServer,
  splitAt,
  startProxy,
  waitFor,
  Wire,
} from '../support/index.js';
import { open, optionsFor, refusal } from './opening.js';

const LOGIN = { user: 'app', password: 'hunter2', database: 'app' };
const PLAIN = { tls: { mode: 'disable' } } as const;
const SALT = Buffer.alloc(16, 1).toString('base64');

const request = (code: number, data = '') => frame('R', int32(code), Buffer.from(data));
const OK = request(0);
const SASL = request(10, 'SCRAM-SHA-256\0\0');
const READY = frame('Z', Buffer.from('I'));
const GREETING = [frame('S', 'a', 'b'), frame('K', int32(1), int32(2)), READY];
const header = (type: string, length: number) => Buffer.concat([Buffer.from(type), int32(length)]);

/** Sends a challenge, and returns the server-final-message that would be right. */
async function challenge(wire: Wire, make = (nonce: string) => `r=${nonce}more,s=${SALT},i=4096`) {
  wire.send(SASL);
  const clientFirst = (await wire.read()).body.toString().split('n,,')[1]!;
  const serverFirst = make(clientFirst.split('r=')[1]!);
  wire.send(request(11, serverFirst));
  await wire.read();
  return scramAnswer(LOGIN.password, clientFirst, serverFirst).serverFinal;
}

function serverThat(script: (wire: Wire) => unknown, wires: Wire[] = []) {
  return scriptedServer(async (wire) => {
    wires.push(wire);
    await wire.readStartup();
    await script(wire);
  });
}

const sends =
  (...messages: Buffer[]) =>
  (wire: Wire) =>
    wire.send(...messages);

const afterProof =
  (...messages: Buffer[]) =>
  async (wire: Wire) => {
    await challenge(wire);
    wire.send(...messages);
  };

test('a server that behaves is accepted, and what follows its login is kept', async () => {
  const notice = frame('N', 'Mhello', '');
  const server = await serverThat(async (wire) => {
    const signature = request(12, await challenge(wire));
    wire.send(
      frame('N', 'Mtoo early', ''),
      signature,
      OK,
      notice,
      ...GREETING,
      Buffer.from('next'),
    );
  });
  const backend = await open(server, LOGIN, PLAIN);
  expect(backend).toMatchObject({ processId: 1, notices: [notice], unread: Buffer.from('next') });
});

const MISDEEDS: [string, (wire: Wire) => unknown, RegExp][] = [
  [
    'a wrong signature',
    afterProof(request(12, `v=${Buffer.alloc(32).toString('base64')}`), OK, ...GREETING),
    /^protocol: .*signature is wrong/,
  ],
  ['no signature', afterProof(OK, ...GREETING), /^protocol: .*skipped/],
  ['no challenge', sends(SASL, OK, ...GREETING), /^protocol: .*skipped/],
  ['no authentication', sends(...GREETING), /^protocol: .*"S" message/],
  ['a switch to cleartext', sends(SASL, request(3)), /^protocol: .*out of order/],
  ['a switch to MD5', afterProof(request(5, 'salt')), /^protocol: .*out of order/],
  ['a request after its OK', sends(OK, request(5, 'salt')), /^protocol: .*out of order/],
  ['cleartext without TLS', sends(request(3)), /^no-secret: .*verified TLS/],
  ['GSSAPI', sends(request(7)), /^no-secret: .*GSSAPI/],
  ['an unknown mechanism', sends(request(10, 'OAUTHBEARER\0\0')), /^no-secret: .*no SASL mech/],
  [
    'that it cannot fork',
    sends(Buffer.from('Ecould not fork new process for connection: Try again\n\0')),
    /^unreachable: .*could not start a process/,
  ],
  [
    'a huge iteration count',
    (wire) => challenge(wire, (nonce) => `r=${nonce}more,s=${SALT},i=2000000000`),
    /^protocol: .*2000000000 SCRAM iterations/,
  ],
  [
    'a single iteration',
    (wire) => challenge(wire, (nonce) => `r=${nonce}more,s=${SALT},i=1`),
    /^protocol: .*iterations/,
  ],
  [
    'a nonce of its own',
    (wire) => challenge(wire, () => `r=${'x'.repeat(50)},s=${SALT},i=4096`),
    /^protocol: .*nonce/,
  ],
  [
    'a huge nonce',
    (wire) => challenge(wire, (nonce) => `r=${nonce}${'x'.repeat(5000)},s=${SALT},i=4096`),
    /^protocol: .*exceeds 1024 bytes/,
  ],
  ['a short salt for MD5', sends(request(5, 's')), /^protocol: .*insufficient data/],
  ['an oversized message', sends(header('R', 2 ** 31 - 1)), /^protocol: .*limit is 65535/],
  ['a negative length', sends(header('R', -1)), /^protocol: .*claims/],
  ['an unterminated error', sends(frame('E', Buffer.from('Mno end'))), /^protocol: .*string/],
  ['a row', sends(OK, frame('D', int16(0))), /^protocol: .*"D" message/],
  ['an open transaction', sends(OK, frame('Z', Buffer.from('T'))), /^protocol: .*"Z" message/],
  [
    'endless notices',
    sends(OK, ...Array(40).fill(frame('N', 'M'.repeat(60_000), ''))),
    /^protocol: .*more than 1048576 bytes/,
  ],
  ['half a message', (wire) => wire.socket.end(OK.subarray(0, 7)), /^unreachable: .*closed/],
  [
    'that it is starting',
    sends(frame('E', 'SFATAL', 'C57P03', 'Mthe database system is starting up', '')),
    /^unreachable: .*starting up/,
  ],
];

test.each(MISDEEDS)('a server that sends %s loses its connection', async (_name, script, note) => {
  const wires: Wire[] = [];
  const reported = await refusal(await serverThat(script, wires), LOGIN, PLAIN);
  expect(reported).toMatch(note);
  expect(reported).not.toContain(LOGIN.password);
  await waitFor(() => wires[0]!.closed);
  expect(wires).toHaveLength(1);
});

test('a startup packet that PostgreSQL would drop is refused, and is no outage', async () => {
  const server = await serverThat(sends(OK, ...GREETING));
  const parameters = [['a.b', 'x'.repeat(10_000)] as const];
  expect(await failure(open(server, LOGIN, { ...PLAIN, parameters }))).toMatchObject({
    kind: 'refused',
    code: '54000',
  });
});

test('through the proxy, each of these and silence is logged, and fails no other login', async () => {
  const cases = [...MISDEEDS, ['silence', () => {}, /^unreachable: .*in time/] as const];
  const entryFor = async (script: (wire: Wire) => unknown) => ({
    ...(await serverThat(script)),
    ...PLAIN,
    force_user: LOGIN.user,
    password: LOGIN.password,
  });
  const sound = async (wire: Wire) => {
    wire.send(OK, ...GREETING);
    // The proxy has questions for each new server, and can do without the answers.
    for (;;) {
      const { type } = await wire.read();
      if (type === 'Q') wire.send(frame('E', 'SERROR', 'C42501', 'Mno', ''), READY);
    }
  };
  const databases: Record<string, object> = { sound: await entryFor(sound) };
  for (const [name, script] of cases) databases[name] = await entryFor(script);
  databases.silence = { ...databases.silence, timeouts: { server_connect: '200ms' } };
  const proxy = await startProxy({ databases, auth: { query: null, method: 'trust' } });
  for (const [database, , note] of cases) {
    const wire = await Wire.open(proxy);
    wire.send(msg.startup({ user: LOGIN.user, database }));
    const cause = note.source.split(': .*')[1]!.replaceAll('"', '\\\\"');
    await proxy.waitForLog(new RegExp(`"database":"${database}".*${cause}`));
    wire.destroy();
  }
  expect((await (await Wire.open(proxy)).logIn({ ...LOGIN, database: 'sound' })).status).toBe('I');
});

test.each([
  ['plain bytes behind its S', Buffer.concat([Buffer.from('S'), OK]), /^protocol: .*unencrypted/],
  ['an error', frame('E', 'Mvisit my site', ''), /^unreachable: .*with an error$/],
  ['HTTP', Buffer.from('HTTP/1.1 400 Bad Request\r\n'), /^protocol: .*like PostgreSQL/],
])('a server that answers the request for TLS with %s is left', async (_name, answer, note) => {
  expect(await refusal(await serverThat(sends(answer)), LOGIN)).toMatch(note);
});

test('a server that goes away in the handshake is unreachable, and prefer tries without', async () => {
  const leaving = await scriptedServer(async (wire) => {
    const { body } = await wire.readStartup();
    if (body.length > 4) return wire.send(OK, ...GREETING);
    wire.send(Buffer.from('S'));
    await wire.readBytes(1);
    wire.destroy();
  });
  expect(await refusal(leaving, LOGIN, { tls: { mode: 'require' } })).toMatch(/^unreachable/);
  expect((await open(leaving, LOGIN)).processId).toBe(1);
});

test.each([
  ['from the start', Buffer.alloc(0)],
  ['in the handshake', Buffer.from('S')],
  ['in the login', Buffer.from('N')],
])('silence %s ends with the signal', async (_name, answer) => {
  const wires: Wire[] = [];
  const server = await serverThat(sends(answer), wires);
  const signal = AbortSignal.timeout(200);
  expect(await refusal(server, LOGIN, { signal })).toMatch(/^unreachable: .*in time/);
  await waitFor(() => wires.every((wire) => wire.closed));
});

test.each([
  ['an oversized row', header('D', 2 ** 30)],
  ['an unterminated error', frame('E', Buffer.from('Mno end'))],
  ['a row that is cut short', frame('D', int16(3), int32(1))],
  ['a request for the password', request(3)],
])('%s in answer to a lookup fails that query alone', async (_name, reply) => {
  const server = await serverThat(async (wire) => {
    wire.send(OK, ...GREETING);
    await wire.read();
    wire.send(reply);
  });
  const client = await connectDriver(optionsFor(server, LOGIN, PLAIN));
  expect(await failure(client.query('SELECT 1'))).toBeInstanceOf(Error);
});

const replies = fc
  .array(
    fc.oneof(
      { weight: 4, arbitrary: fc.constantFrom(OK, SASL, request(5, 'salt'), ...GREETING) },
      fc
        .tuple(fc.constantFrom(...'RSKZENDv'), fc.uint8Array({ max: 12 }))
        .map(([type, body]) => frame(type, Buffer.from(body))),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    ),
  )
  .map((parts) => Buffer.concat(parts));

test('whatever a server sends, the login ends or fails cleanly', async () => {
  let script = Buffer.alloc(0);
  const server = await serverThat((wire) => wire.socket.end(script));
  await fc.assert(
    fc.asyncProperty(replies, async (bytes) => {
      script = bytes;
      await open(server, LOGIN, PLAIN).then(
        (backend) => backend.link.destroy(),
        (error) => expect(error).toBeInstanceOf(ServerFailure),
      );
    }),
    fuzz(150),
  );
});

test('the replies that reach pg do not depend on how they were split', () => {
  const passed = (chunks: Buffer[]) => {
    const guard = new ReplyGuard();
    const outcome: unknown[] = [];
    try {
      for (const chunk of chunks) for (const reply of guard.take(chunk)) outcome.push(reply);
    } catch (error) {
      expect(error).toBeInstanceOf(PgError);
      outcome.push('refused');
    }
    return outcome;
  };
  fc.assert(
    fc.property(replies, fc.array(fc.nat()), (bytes, cuts) => {
      expect(passed(splitAt(bytes, cuts))).toEqual(passed([bytes]));
    }),
    fuzz(500),
  );
});
