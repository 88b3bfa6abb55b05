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
