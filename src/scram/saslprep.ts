// `saslprep` prepares a password exactly as PostgreSQL does, which is not quite RFC 4013.

import { isAscii, isUtf8 } from 'node:buffer';
import { createRequire } from 'node:module';

export type Password = string | Uint8Array;

interface CodePointSet {
  get(codePoint: number): boolean;
}

interface Tables {
  unassigned_code_points: CodePointSet;
  commonly_mapped_to_nothing: CodePointSet;
  non_ASCII_space_characters: CodePointSet;
  prohibited_characters: CodePointSet;
  bidirectional_r_al: CodePointSet;
  bidirectional_l: CodePointSet;
}

let loadedTables: Tables | undefined;

/**
 * The package's function checks characters after normalizing, as RFC 4013 says; PostgreSQL checks
 * them before. So we need its RFC 3454 tables, which it does not export: its version is pinned.
 */
function loadTables(): Tables {
  const require = createRequire(createRequire(import.meta.url).resolve('@mongodb-js/saslprep'));
  const data = require('./code-points-data.js') as { default: Buffer };
  const reader = require('./memory-code-points.js') as {
    createMemoryCodePoints(data: Buffer): Tables;
  };
  return reader.createMemoryCodePoints(data.default);
}

/** The bytes that PostgreSQL hashes: the SASLprep form, or the raw bytes where there is none. */
export function saslprep(password: Password): Buffer {
  const raw = Buffer.from(password);
  if (isAscii(raw) || !isUtf8(raw)) return raw;
  const tables = (loadedTables ??= loadTables());

  const mapped: number[] = [];
  for (const character of raw.toString('utf8')) {
    const codePoint = character.codePointAt(0)!;
    if (tables.non_ASCII_space_characters.get(codePoint)) mapped.push(0x20);
    else if (!tables.commonly_mapped_to_nothing.get(codePoint)) mapped.push(codePoint);
  }
  if (mapped.length === 0 || mapped.some((codePoint) => isForbidden(tables, codePoint))) return raw;
  if (!hasOneDirection(tables, mapped)) return raw;
  const text = mapped.map((codePoint) => String.fromCodePoint(codePoint)).join('');
  return Buffer.from(text.normalize('NFKC'));
}

function isForbidden(tables: Tables, codePoint: number): boolean {
  return (
    tables.prohibited_characters.get(codePoint) ||
    tables.unassigned_code_points.get(codePoint) ||
    // Each plane ends in two non-characters, and the package's table lacks those of plane 15.
    (codePoint & 0xfffe) === 0xfffe
  );
}

function hasOneDirection(tables: Tables, codePoints: number[]): boolean {
  const rightToLeft = (codePoint: number): boolean => tables.bidirectional_r_al.get(codePoint);
  if (!codePoints.some(rightToLeft)) return true;
  return (
    rightToLeft(codePoints[0]!) &&
    rightToLeft(codePoints.at(-1)!) &&
    !codePoints.some((codePoint) => tables.bidirectional_l.get(codePoint))
  );
}
