import { closeSync, openSync, readSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { messageOf } from './refusal.js';

const CHUNK_BYTES = 64 << 10;

/** A file's text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function readTextFile(path: string, maxBytes: number): string {
  const bytes = readBounded(path, maxBytes);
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
    throw new Error(`it is larger than ${maxBytes / 2 ** 20} MiB`);
  } finally {
    closeSync(descriptor);
  }
}

/** Why a file operation failed, such as "permission denied", without the path. */
export function fileFailure(error: unknown): string {
  const { errno = 0, code } = error as NodeJS.ErrnoException;
  if (code === 'EISDIR') return 'it is a directory';
  return getSystemErrorMap().get(errno)?.[1] ?? messageOf(error);
}
