import { closeSync, createReadStream, openSync, readSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { codeOf, systemReason } from './errors.js';

const CHUNK_BYTES = 64 << 10;

/** A file's text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function readTextFile(path: string, maxBytes: number): string {
  return decodeText(readBounded(path, maxBytes));
}

export async function readTextFileAsync(path: string, maxBytes: number): Promise<string> {
  // `end` counts its own byte, so one more than the bound is read if the file has it.
  const bytes = await buffer(createReadStream(path, { end: maxBytes }));
  if (bytes.length > maxBytes) throw tooLarge(maxBytes);
  return decodeText(bytes);
}

/** A line ends with LF, with CR, or with LF behind any number of CRs. */
export function* linesOf(text: string): Generator<string> {
  let start = 0;
  for (const { 0: ending, index } of text.matchAll(/\r+\n?|\n/g)) {
    yield text.slice(start, index);
    if (!ending.endsWith('\n')) for (let left = ending.length - 1; left > 0; left--) yield '';
    start = index + ending.length;
  }
  yield text.slice(start);
}

function tooLarge(maxBytes: number): Error {
  return new Error(`it is larger than ${maxBytes / 2 ** 20} MiB`);
}

/**
 * Bytes that are not valid become U+FFFD, which each parser refuses in a name or a value. With
 * `fatal`, a Latin-1 comment would fail the file, and the error would have no line.
 */
export function decodeText(bytes: Buffer): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  return new TextDecoder(encoding).decode(bytes);
}

/** A pipe or a device has no size to ask for. */
function readBounded(path: string, maxBytes: number): Buffer {
  const descriptor = openSync(path, 'r');
  try {
    const chunks = [];
    const chunk = Buffer.alloc(CHUNK_BYTES);
    for (let total = 0; total <= maxBytes;) {
      const length = readSync(descriptor, chunk);
      if (length === 0) return Buffer.concat(chunks);
      chunks.push(Buffer.from(chunk.subarray(0, length)));
      total += length;
    }
    throw tooLarge(maxBytes);
  } finally {
    closeSync(descriptor);
  }
}

/** Why a file operation failed, such as "permission denied", without the path. */
export function fileFailure(error: unknown): string {
  return codeOf(error) === 'EISDIR' ? 'it is a directory' : systemReason(error);
}
