import type { ByteString } from '../base/bytes.js';
import { Frontend, HEADER_SIZE, Subject } from '../protocol/codes.js';
import { sizeAt } from '../protocol/framer.js';
import { terminatorOf } from '../protocol/requests.js';
import { nameAt, type Suspect } from './suspect.js';

const MAX_READ_BYTES = 16 << 10;
/** The unnamed portal, and no row limit. */
const PLAIN_EXECUTE_SIZE = HEADER_SIZE + 5;
const PLAIN_DESCRIBE_SIZE = HEADER_SIZE + 2;

export function isLoneSelect({ marks, statements, lead }: Suspect): boolean {
  return marks === 0 && statements === 1 && lead === 'select';
}

/**
 * Looks for one whole, short request that is a transaction of its own: a Query, or a Bind, Execute
 * and Sync with or without a Describe, of a named statement or of an unnamed one parsed before them.
 * Returns the name of the statement, which is empty if the text is in the first message.
 */
export function loneRequestAt(
  buffer: Buffer,
  start: number,
  available: number,
): ByteString | undefined {
  const end = Math.min(available, start + MAX_READ_BYTES);
  if (buffer[start] === Frontend.Query)
    return after(buffer, start, end, Frontend.Query) < 0 ? undefined : '';
  const parses = buffer[start] === Frontend.Parse;
  if (parses && buffer[start + HEADER_SIZE] !== 0) return undefined;
  const bind = parses ? after(buffer, start, end, Frontend.Parse) : start;
  const bindEnd = after(buffer, bind, end, Frontend.Bind);
  if (bindEnd < 0 || buffer[bind + HEADER_SIZE] !== 0) return undefined;
  const name = bind + HEADER_SIZE + 1;
  const nameEnd = terminatorOf(buffer, name, bindEnd);
  if (nameEnd < 0 || (nameEnd === name) !== parses) return undefined;

  const describes =
    buffer[bindEnd] === Frontend.Describe &&
    sizeAt(buffer, bindEnd) === PLAIN_DESCRIBE_SIZE &&
    buffer[bindEnd + HEADER_SIZE] === Subject.Portal;
  const execute = describes ? after(buffer, bindEnd, end, Frontend.Describe) : bindEnd;
  const sync = after(buffer, execute, end, Frontend.Execute);
  if (
    sync - execute !== PLAIN_EXECUTE_SIZE ||
    after(buffer, sync, end, Frontend.Sync) !== sync + HEADER_SIZE
  ) {
    return undefined;
  }
  return buffer.readInt32BE(sync - 4) === 0 ? nameAt(buffer, name, nameEnd) : undefined;
}

/** The end of the message at `at`, or -1 unless it is whole and of this type. */
function after(buffer: Buffer, at: number, end: number, type: number): number {
  if (at < 0 || at + HEADER_SIZE > end || buffer[at] !== type) return -1;
  const size = sizeAt(buffer, at);
  return size >= HEADER_SIZE && at + size <= end ? at + size : -1;
}
