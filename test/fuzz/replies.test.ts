import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  frame,
  fuzz,
  int16,
  int32,
  msg,
  scriptedServer,
  splitAt,
  startProxy,
  Wire,
} from '../support/index.js';

const READY = frame('Z', Buffer.from('I'));
const DONE = frame('C', 'SELECT 0');

/** What the server says to "misbehave", before it hangs up. */
let script: Buffer[] = [];

const server = await scriptedServer(async (wire) => {
  if ((await wire.readStartup()).body.readInt32BE() !== 3 << 16) return wire.destroy();
  wire.send(frame('R', int32(0)), frame('K', int32(1), int32(2)), READY);
  while ((await wire.read()).strings[0] !== 'misbehave') wire.send(DONE, READY);
  for (const piece of script) await new Promise((resolve) => wire.socket.write(piece, resolve));
  wire.socket.end();
});
const proxy = await startProxy(
  {
    databases: { '*': { ...server, tls: { mode: 'disable' } } },
    auth: { query: null, method: 'trust' },
    // No server is used twice, since a client could not tell one that is about to hang up.
    timeouts: { server_lifetime: '1ms' },
    pool: { size: 1 },
  },
  { nodeArgs: ['--max-old-space-size=96'] },
);

const reply = fc.oneof(
  fc.constantFrom(READY, DONE, frame('C', 'SET'), frame('T', int16(0)), frame('D', int16(0))),
  fc.constantFrom(
    frame('E', 'SERROR', 'C22012', 'Mno', ''),
    frame('S', 'a', 'b'),
    frame('Z', Buffer.from('T')),
  ),
  fc
    .tuple(
      fc.constantFrom(...'123ACDEGHIKNRSTVWZcdnstv'),
      fc.array(fc.constantFrom(0, 0, 67, 73, 255)),
    )
    .map(([type, body]) => frame(type, Buffer.from(body))),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
);

test('whatever a server answers, only its own client is affected', async () => {
  const connect = (database: string) =>
    Wire.connect(proxy, { user: 'app', password: '', database });
  const neighbour = await connect('sound');
  const property = fc.asyncProperty(
    fc.array(reply),
    fc.array(fc.nat(), { maxLength: 3 }),
    async (replies, cuts) => {
      script = splitAt(Buffer.concat(replies), cuts);
      const wire = await connect('faulty');
      wire.send(msg.query('misbehave'));
      await wire.readUntil();
      wire.destroy();
      expect((await neighbour.query('behave')).types).toBe('CZ');
      expect(proxy.stderr).not.toMatch(/"code":"XX000"|"level":"(error|fatal)"/);
    },
  );
  await fc.assert(property, fuzz(100));
});
