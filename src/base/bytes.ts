/**
 * Bytes held in a string, one to a character (latin1). Whatever crosses the wire in an encoding that
 * is not ours to interpret is kept this way, so that it comes out as it went in.
 */
export type ByteString = string;

export function toByteString(text: string): ByteString {
  return Buffer.from(text, 'utf8').toString('latin1');
}

/** For logs and the console only: bytes that are not UTF-8 are replaced. */
export function toText(bytes: ByteString): string {
  return Buffer.from(bytes, 'latin1').toString('utf8');
}

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** A copy of less than this takes no time worth saving. */
const LONG_BYTES = 256 << 10;
const unchanging = new WeakSet<Buffer>();

/** Promises that no byte of the buffer changes once it has been sent, so a link need not copy it. */
export function markUnchanging(buffer: Buffer): Buffer {
  if (buffer.length >= LONG_BYTES) unchanging.add(buffer);
  return buffer;
}

/** Whether a link may keep `count` bytes of the buffer without a copy. */
export function isUnchanging(buffer: Buffer, count: number): boolean {
  return count >= LONG_BYTES && unchanging.has(buffer);
}

/** PostgreSQL tells names apart by this many bytes. */
export const MAX_NAME_BYTES = 63;
