import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import type { Link } from '../../src/net/link.js';
import { parseProxyHeader, readProxyHeader } from '../../src/net/proxy-protocol.js';
import { LinkClosedError, LinkReader } from '../../src/net/reader.js';
import { fuzz, int16, splitAt } from '../support/index.js';

const text = (line: string) => Buffer.from(`PROXY ${line}\r\n`);

function binary(command: number, family: number, hex: string) {
  const body = Buffer.from(hex.replaceAll(' ', ''), 'hex');
  const signature = Buffer.from('0d0a0d0a000d0a515549540a', 'hex');
  return Buffer.concat([signature, Buffer.of(command, family), int16(body.length), body]);
}

const V4 = { address: '192.0.2.1', port: 56324, localAddress: '192.0.2.2', localPort: 443 };
const V6 = { ...V4, address: '2001:db8::1', localAddress: '2001:db8::2' };
const V6_PREFIX = '20010db8'.padEnd(30, '0');

const VALID = [
  ['version 1, IPv4', text('TCP4 192.0.2.1 192.0.2.2 56324 443'), V4],
  ['version 1, IPv6', text('TCP6 2001:DB8:0:0::1 2001:db8::2 56324 443'), V6],
  ['version 1, mapped IPv4', text('TCP6 ::ffff:c000:201 ::ffff:192.0.2.2 56324 443'), V4],
  ['version 1, unknown', text('UNKNOWN whatever follows'), undefined],
  ['version 2, IPv4 and a TLV', binary(0x21, 0x11, 'c0000201 c0000202 dc04 01bb 04 0001 00'), V4],
  ['version 2, IPv6', binary(0x21, 0x21, `${V6_PREFIX}01 ${V6_PREFIX}02 dc04 01bb`), V6],
  ['version 2, a health check', binary(0x20, 0x11, 'c0000201 c0000202 dc04 01bb'), undefined],
  ['version 2, unspecified', binary(0x21, 0x00, ''), undefined],
] as const;

test.each(VALID)('%s', (_name, bytes, addresses) => {
  const header = parseProxyHeader(Buffer.concat([bytes, Buffer.from('next\r\n')]));
  expect(header).toEqual({ complete: true, length: bytes.length, addresses });
});

test.each([
  ['a startup packet', Buffer.of(0, 0, 0, 8), /missing/],
  ['an endless line', Buffer.from('PROXY '.padEnd(107, 'x')), /too long/],
  ['UDP', text('UDP4 192.0.2.1 192.0.2.2 1 2'), /not TCP/],
  ['the wrong family', text('TCP4 ::1 ::1 1 2'), /address is malformed/],
  ['a name', text('TCP4 localhost 192.0.2.2 1 2'), /address is malformed/],
  ['a large port', text('TCP4 192.0.2.1 192.0.2.2 65536 2'), /port/],
  ['a missing port', text('TCP4 192.0.2.1 192.0.2.2 1'), /two ports/],
  ['version 3', binary(0x31, 0x11, ''), /version/],
  ['cut addresses', binary(0x21, 0x11, 'c0000201'), /too short/],
])('refuses %s', (_name, bytes, note) => {
  const expected = { code: '08P01', operatorNote: expect.stringMatching(note) };
  expect(() => parseProxyHeader(bytes)).toThrow(expect.objectContaining(expected));
});

async function outcomeOf(chunks: Buffer[]) {
  const feed = () => {
    const chunk = chunks.shift();
    if (chunk) reader.onData(chunk, 0, chunk.length);
    else reader.onClose(undefined);
    if (chunk && !paused) feed();
  };
  let paused = true;
  const link = {
    pause: () => (paused = true),
    resume: () => void ((paused = false), queueMicrotask(feed)),
  };
  const reader = new LinkReader(link as unknown as Link);
  try {
    const addresses = await readProxyHeader(reader);
    return { addresses, rest: Buffer.concat([reader.release(), ...chunks]) };
  } catch (error) {
    if (error instanceof PgError) return error.operatorNote;
    if (error instanceof LinkClosedError) return 'incomplete';
    throw error;
  }
}

test('damaged headers are refused cleanly, and splitting changes nothing', async () => {
  const damaged = fc
    .tuple(
      fc.constantFrom(...VALID.map(([, bytes]) => bytes)),
      fc.uint8Array({ maxLength: 120 }),
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 }),
    )
    .map(([header, tail, changes]) => {
      const bytes = Buffer.concat([header, tail]);
      for (const [at, value] of changes) bytes[at % header.length] = value;
      return bytes;
    });
  await fc.assert(
    fc.asyncProperty(damaged, fc.array(fc.nat()), async (bytes, cuts) => {
      expect(await outcomeOf(splitAt(bytes, cuts))).toEqual(await outcomeOf([bytes]));
    }),
    fuzz(500),
  );
});
