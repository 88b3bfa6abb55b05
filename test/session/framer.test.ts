import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import { Framer } from '../../src/protocol/framer.js';
import { requestHeadSize } from '../../src/protocol/requests.js';
import { isLoneRequest } from '../../src/relay/multiplex/read.js';
import { frame, fuzz, msg, splitAt } from '../support/index.js';

/** Returns the messages as the sink saw them. It stalls once wherever `stalls` says. */
function cut(chunks: Buffer[], stalls: boolean[] = []) {
  const seen: Buffer[][] = [];
  const shared = Buffer.alloc(Math.max(0, ...chunks.map(({ length }) => length)));
  const framer = new Framer({
    headSize: requestHeadSize,
    onFrame: (_type, buffer, start, end) =>
      !stalls.pop() && seen.push([Buffer.from(buffer.subarray(start, end))]) > 0,
    onPiece: (buffer, start, end) =>
      void seen.at(-1)!.push(Buffer.from(buffer.subarray(start, end))),
  });
  let error;
  try {
    for (const chunk of chunks) {
      framer.feed(shared, 0, chunk.copy(shared));
      shared.fill(0xee);
    }
    while (framer.stalled) framer.resume();
  } catch (thrown) {
    if (!(thrown instanceof PgError)) throw thrown;
    error = thrown.message;
  }
  return { messages: seen.map((parts) => Buffer.concat(parts)), error };
}

const messages = fc.array(
  fc
    .tuple(fc.constantFrom(...'QPBDESdcf'), fc.uint8Array({ maxLength: 300 }))
    .map(([type, body]) => frame(type, Buffer.from(body))),
);
const offsets = fc.array(fc.nat());

test('messages come out whole and in order, however the input is split or stalled', () =>
  fc.assert(
    fc.property(messages, offsets, fc.array(fc.boolean()), (sent, cuts, stalls) => {
      expect(cut(splitAt(Buffer.concat(sent), cuts), [...stalls])).toEqual({
        messages: sent,
        error: undefined,
      });
    }),
    fuzz(),
  ));

test('damaged input gives the same messages and the same error however it is split', () =>
  fc.assert(
    fc.property(messages, fc.nat(), fc.nat(255), offsets, (sent, at, byte, cuts) => {
      const bytes = Buffer.concat(sent);
      bytes[at % (bytes.length || 1)] = byte;
      expect(cut(splitAt(bytes, cuts))).toEqual(cut([bytes]));
    }),
    fuzz(),
  ));

test('a claimed length takes no memory', () => {
  const before = process.memoryUsage().arrayBuffers;
  expect(cut([Buffer.from('P\x00\xff\xff\xffabc', 'latin1')]).messages).toEqual([]);
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(1 << 20);
});

test('no part of a request is taken for a whole one', () =>
  fc.assert(
    fc.property(fc.constantFrom('', 'name'), fc.boolean(), fc.nat(), (name, describes, missing) => {
      const whole = Buffer.concat([
        ...(name ? [] : [msg.parse('select $1')]),
        msg.bind(name, ['1']),
        ...(describes ? [msg.describe('P')] : []),
        msg.execute(),
        msg.sync(),
      ]);
      expect(isLoneRequest(whole, 0, whole.length)).toBe(true);
      expect(isLoneRequest(whole, 0, missing % whole.length)).toBe(false);
    }),
    fuzz(),
  ));
