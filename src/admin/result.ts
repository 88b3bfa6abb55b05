// The console's rows on the wire: `rowDescription` and `dataRow`, in text or binary format.

import { toByteString } from '../base/bytes.js';
import { Reply } from '../protocol/codes.js';
import { int16, int32, message } from '../protocol/message.js';

export type ColumnType = 'text' | 'int4' | 'int8' | 'numeric' | 'float8';

export interface Column {
  readonly name: string;
  readonly type: ColumnType;
}

/** A number is rounded to a whole one, except in a `float8` column. */
export type Cell = string | number | null;
export type Row = readonly Cell[];

export interface Result {
  readonly rows: readonly Row[];
  readonly warnings: readonly string[];
}

const TYPES: Readonly<Record<ColumnType, { oid: number; size: number }>> = {
  text: { oid: 25, size: -1 },
  int4: { oid: 23, size: 4 },
  int8: { oid: 20, size: 8 },
  numeric: { oid: 1700, size: -1 },
  float8: { oid: 701, size: 8 },
};
const MAX_INT4 = 2 ** 31 - 1;
const NUMERIC_BASE = 10_000n;
const NUMERIC_NEGATIVE = 0x4000;

/** `binary` says for each column whether it is wanted in binary; missing entries mean text. */
export function rowDescription(columns: readonly Column[], binary: readonly boolean[]): Buffer {
  const fields = columns.flatMap(({ name, type }, index) => [
    toByteString(name),
    int32(0),
    int16(0),
    int32(TYPES[type].oid),
    int16(TYPES[type].size),
    int32(-1),
    int16(binary[index] ? 1 : 0),
  ]);
  return message(Reply.RowDescription, int16(columns.length), ...fields);
}

export function dataRow(row: Row, columns: readonly Column[], binary: readonly boolean[]): Buffer {
  const fields = columns.flatMap(({ type }, index) => {
    const value = row[index] ?? null;
    if (value === null) return [int32(-1)];
    const bytes = encode(value, type, binary[index] ?? false);
    return [int32(bytes.length), bytes];
  });
  return message(Reply.DataRow, int16(columns.length), ...fields);
}

function encode(value: string | number, type: ColumnType, binary: boolean): Buffer {
  if (type === 'text' || (type === 'float8' && !binary)) return Buffer.from(String(value));
  if (type === 'float8') return binaryFloat(Number(value));
  const whole = Math.round(Number(value));
  const integer = BigInt(type === 'int4' ? Math.min(whole, MAX_INT4) : whole);
  if (!binary) return Buffer.from(String(integer));
  if (type === 'int4') return int32(Number(integer));
  if (type === 'numeric') return binaryNumeric(integer);
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(integer);
  return bytes;
}

function binaryFloat(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeDoubleBE(value);
  return bytes;
}

/** The digit count, the weight of the first digit, the sign and the scale; then the digits. */
function binaryNumeric(integer: bigint): Buffer {
  const digits: number[] = [];
  for (let rest = integer < 0n ? -integer : integer; rest > 0n; rest /= NUMERIC_BASE) {
    digits.unshift(Number(rest % NUMERIC_BASE));
  }
  const weight = Math.max(digits.length - 1, 0);
  while (digits.at(-1) === 0) digits.pop();
  const header = [digits.length, weight, integer < 0n ? NUMERIC_NEGATIVE : 0, 0];
  return Buffer.concat([...header, ...digits].map(int16));
}
