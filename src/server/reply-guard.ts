import { Refusal } from '../base/refusal.js';
import { HEADER_SIZE, Reply } from '../protocol/codes.js';
import { parseError } from '../protocol/replies.js';

/** One row or error in answer to a lookup, a probe or `doctor`. */
const MAX_DRIVER_MESSAGE_BYTES = 1 << 20;

const LOGIN_ONLY: ReadonlySet<number> = new Set([
  Reply.Authentication,
  Reply.BackendKeyData,
  Reply.NegotiateProtocolVersion,
]);
const EXPECTED: ReadonlySet<number> = new Set(
  Object.values(Reply).filter((type) => !LOGIN_ONLY.has(type)),
);

/** Lets through whole, bounded replies: `pg`'s parser has no limit, and loops on a cut-off error. */
export class ReplyGuard {
  private chunks: Buffer[] = [];
  private size = 0;
  private needed = HEADER_SIZE;

  /** Copies the bytes, and yields each message that they complete. */
  *take(bytes: Buffer): Generator<Buffer> {
    this.chunks.push(Buffer.from(bytes));
    this.size += bytes.length;
    if (this.size < this.needed) return;
    let rest = Buffer.concat(this.chunks);
    while (rest.length >= (this.needed = sizeOfNext(rest))) {
      const reply = rest.subarray(0, this.needed);
      if (reply[0] === Reply.Error || reply[0] === Reply.Notice) {
        parseError(reply.subarray(HEADER_SIZE));
      }
      rest = rest.subarray(this.needed);
      yield reply;
    }
    this.chunks = rest.length > 0 ? [rest] : [];
    this.size = rest.length;
  }
}

function sizeOfNext(bytes: Buffer): number {
  if (bytes.length < HEADER_SIZE) return HEADER_SIZE;
  const type = bytes.readUInt8(0);
  const length = bytes.readInt32BE(1);
  if (!EXPECTED.has(type) || length < 4 || length > MAX_DRIVER_MESSAGE_BYTES) {
    throw new Refusal(
      '08P01',
      `the server sent an unexpected or oversized message (type ${type}, length ${length})`,
    );
  }
  return length + 1;
}
