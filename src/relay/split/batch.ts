// A batch on a standby, while the client has had none of its answer. The batch's messages are kept, and
// its replies held back, so that `undo` can make it as if it had never been sent.

import { NO_BYTES, type ByteString } from '../../base/bytes.js';
import { Frontend, HEADER_SIZE } from '../../protocol/codes.js';
import { sizeAt } from '../../protocol/framer.js';
import { MAX_SHORT_MESSAGE } from '../../protocol/requests.js';
import { endsInReady } from '../../session/replies.js';
import type { Statement } from '../../session/statement.js';
import type { Unnamed } from '../../session/unnamed.js';
import type { PooledClient } from '../client.js';
import type { Request } from '../request.js';

/** A longer answer goes to the client as it comes. */
const MAX_HELD_BYTES = 64 << 10;

/** The end of the Query or Sync that ends the batch at `start`, or -1 unless it is short and all at hand. */
export function batchEnd(buffer: Buffer, start: number, available: number): number {
  const end = Math.min(available, start + MAX_SHORT_MESSAGE);
  for (let at = start; at + HEADER_SIZE <= end;) {
    const next = at + sizeAt(buffer, at);
    if (next < at + HEADER_SIZE || next > end) break;
    if (endsInReady(buffer[at]!)) return next;
    at = next;
  }
  return -1;
}

export class HeldBatch {
  private readonly messages: Buffer[] = [];
  private readonly unnamed: Unnamed | undefined;
  /** What each name that the batch has parsed or closed stood for before. */
  private names: Map<ByteString, Statement | undefined> | undefined = undefined;
  /** The replies: copies from earlier events, and a range of this event's buffer. */
  private copies: Buffer[] | undefined = undefined;
  private run = NO_BYTES;
  private runStart = 0;
  private runEnd = 0;
  private bytes = 0;

  /** `opening` begins the transaction as it was before the batch. Undefined outside a block. */
  constructor(
    private readonly client: PooledClient,
    readonly opening: ByteString[] | undefined,
  ) {
    this.unnamed = client.session.state.unnamed;
  }

  noteSent({ type, buffer, start, end, namesStatement, name, statement }: Request): void {
    this.messages.push(Buffer.from(buffer.subarray(start, end)));
    if (!namesStatement || name === '' || this.names?.has(name)) return;
    if (type === Frontend.Parse || type === Frontend.Close)
      (this.names ??= new Map()).set(name, statement);
  }

  /** Returns false if the replies have grown too long to hold. */
  hold(buffer: Buffer, start: number, end: number): boolean {
    this.bytes += end - start;
    if (this.bytes > MAX_HELD_BYTES) return false;
    if (buffer !== this.run || start !== this.runEnd) {
      this.copyReplies();
      this.run = buffer;
      this.runStart = start;
    }
    this.runEnd = end;
    return true;
  }

  /** The buffer that a server's bytes lie in is used again by the next event. */
  copyReplies(): void {
    if (this.run === NO_BYTES) return;
    (this.copies ??= []).push(Buffer.from(this.run.subarray(this.runStart, this.runEnd)));
    this.run = NO_BYTES;
  }

  relayReplies(): void {
    if (this.copies) for (const copy of this.copies) this.client.send(copy);
    if (this.run !== NO_BYTES) this.client.send(this.run, this.runStart, this.runEnd);
  }

  /** Puts the messages back in front of the client's input, and its statements back as they were. */
  undo(): void {
    const { input, request, session } = this.client;
    const { state } = session;
    for (const [name, before] of this.names ?? []) {
      const present = state.statements.get(name);
      if (present && present !== before) state.statements.remove(present);
      if (before && present !== before) state.statements.add(before);
      before?.noteClosing(false);
    }
    state.setUnnamed(this.unnamed);
    input.release();
    input.unshift(Buffer.concat(this.messages));
    request.finish();
  }
}
