// Checks a server's messages against what was asked of it, and routes each: to the `ReplyHandler` of
// an internal request, or to the server's holder. Results reach the holder as runs of adjacent bytes,
// so a row costs one look at its header.

import { NO_BYTES } from '../base/bytes.js';
import { messageOf, PgError } from '../base/errors.js';
import type { LinkHandler } from '../net/link.js';
import { outbox } from '../net/outbox.js';
import { HEADER_SIZE, Reply, TransactionStatus } from '../protocol/codes.js';
import { Framer, type FrameSink } from '../protocol/framer.js';
import { FieldReader } from '../protocol/message.js';
import { errorResponse, isFatal, parseError } from '../protocol/replies.js';
import { INTERNAL_PREFIX } from '../session/statement.js';
import type { ServerConnection } from './connection.js';
import { connectionLost } from './failure.js';
import { MAX_INTERNAL_BYTES } from './internal-queries.js';

/** Whoever a server's replies are for. Bytes live until the outbox is flushed. */
export interface ServerHolder {
  /** DataRows are to come to `onReply` too. */
  readonly readsRows: boolean;
  /** Results and notices, as adjacent bytes. A run may begin or end inside a message. */
  onRun(buffer: Buffer, start: number, end: number): void;
  /** Shows a CommandComplete, BindComplete or FunctionCallResponse, which is also part of a run. */
  onCompletion(type: number, buffer: Buffer, start: number, end: number): void;
  /** A ReadyForQuery, ParameterStatus, notification or error. Only an error may be partial. */
  onReply(type: number, buffer: Buffer, start: number, end: number): void;
  /** All that one read brought has been delivered. */
  onRepliesEnd(): void;
  onServerDrain(): void;
  /** Whether the holder would go on elsewhere if the server were lost now. */
  readonly survivesLoss?: boolean;
  onServerLost(reason: PgError): void;
}

/** Only rows, errors and notices are ever longer, and those are streamed. */
const MAX_WHOLE_REPLY = 1 << 20;
const READY_SIZE = HEADER_SIZE + 1;

export class ReplyReader implements LinkHandler, FrameSink {
  private readonly framer = new Framer(this);
  /** The holder that gets the rest of the message that is streaming, if any does. */
  private receiver: ServerHolder | undefined = undefined;
  private run = NO_BYTES;
  private runStart = 0;
  private runEnd = 0;

  constructor(private readonly server: ServerConnection) {}

  get midMessage(): boolean {
    return this.framer.midMessage;
  }

  onData(buffer: Buffer, start: number, end: number): void {
    const { server } = this;
    try {
      this.framer.feed(buffer, start, end);
      this.endRun();
      server.resolveDoubt();
    } catch (error) {
      this.endRun();
      const fatal = error instanceof PgError && isFatal(error);
      server.fail(fatal ? error : connectionLost(messageOf(error)));
      return;
    }
    server.holder?.onRepliesEnd();
    outbox.flush();
  }

  onDrain(): void {
    this.server.holder?.onServerDrain();
    outbox.flush();
  }

  onClose(error: Error | undefined): void {
    const { server } = this;
    server.fail(
      server.closing ? undefined : connectionLost(error?.message ?? 'the server closed it'),
    );
  }

  headSize(type: number, size: number): number {
    if (type === Reply.DataRow || type === Reply.CopyData || type === Reply.FunctionResult) {
      const handler = this.server.replies.current;
      return (handler?.internal || handler?.wantsRows) && size <= MAX_INTERNAL_BYTES
        ? size
        : HEADER_SIZE;
    }
    if (size <= MAX_WHOLE_REPLY) return size;
    if (type === Reply.Error || type === Reply.Notice) return HEADER_SIZE;
    throw new Error(
      `the server sent a message of type ${type} with ${size} bytes, which is too long`,
    );
  }

  onFrame(type: number, buffer: Buffer, start: number, end: number, size: number): boolean {
    const { server } = this;
    const { replies } = server;
    this.receiver = undefined;
    switch (type) {
      case Reply.Error:
        this.onError(buffer, start, end, size);
        return true;
      case Reply.Notice:
        if (replies.current?.internal || replies.current?.takesNotice?.(buffer, start, end))
          return true;
        break;
      case Reply.ParameterStatus: {
        const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
        server.noteParameter(reader.string(), reader.string());
        if (replies.current?.internal) return true;
        break;
      }
      case Reply.Notification:
        break;
      default: {
        if (type === Reply.ReadyForQuery) replies.noteStatus(checkedStatus(buffer[end - 1]!, size));
        const handler = replies.accept(type);
        if (handler === undefined) break;
        if (handler.internal) this.endRun();
        handler.onReply?.(type, buffer, start, end);
        if (handler.internal || handler.withholds) return true;
      }
    }
    this.passOn(type, buffer, start, end);
    return true;
  }

  onPiece(buffer: Buffer, start: number, end: number): void {
    if (this.receiver && this.receiver === this.server.holder) this.extendRun(buffer, start, end);
  }

  private passOn(type: number, buffer: Buffer, start: number, end: number): void {
    const holder = (this.receiver = this.server.holder);
    if (holder === undefined) return;
    switch (type) {
      case Reply.DataRow:
        if (holder.readsRows) break;
        return this.extendRun(buffer, start, end);
      case Reply.CommandComplete:
      case Reply.BindComplete:
      case Reply.FunctionResult:
        holder.onCompletion(type, buffer, start, end);
        return this.extendRun(buffer, start, end);
      case Reply.ReadyForQuery:
      case Reply.ParameterStatus:
      case Reply.Notification:
      case Reply.Error:
        break;
      default:
        return this.extendRun(buffer, start, end);
    }
    this.endRun();
    holder.onReply(type, buffer, start, end);
  }

  private extendRun(buffer: Buffer, start: number, end: number): void {
    if (start !== this.runEnd || buffer !== this.run) {
      this.endRun();
      this.run = buffer;
      this.runStart = start;
    }
    this.runEnd = end;
  }

  private endRun(): void {
    const { run } = this;
    if (run === NO_BYTES) return;
    this.run = NO_BYTES;
    this.server.holder?.onRun(run, this.runStart, this.runEnd);
  }

  private onError(buffer: Buffer, start: number, end: number, size: number): void {
    this.endRun();
    const whole = end - start === size;
    const error = whole
      ? parseError(buffer.subarray(start + HEADER_SIZE, end))
      : new PgError('XX000', 'the server sent an error that is too long to read');
    if (isFatal(error)) throw error;
    // A function may have deallocated our copies unseen.
    if (error.code === '26000' && error.message.includes(INTERNAL_PREFIX))
      this.server.statements.retireAll();
    const told = this.server.replies.acceptError(error);
    if (told === error) {
      this.passOn(Reply.Error, buffer, start, end);
    } else if (told) {
      const replacement = errorResponse('ERROR', told);
      this.server.holder?.onReply(Reply.Error, replacement, 0, replacement.length);
    }
  }
}

function checkedStatus(status: number, size: number): number {
  const { Idle, Open, Failed } = TransactionStatus;
  if (size === READY_SIZE && (status === Idle || status === Open || status === Failed))
    return status;
  throw new Error('the server sent a malformed ReadyForQuery');
}
