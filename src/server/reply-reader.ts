import { messageOf, Refusal } from '../base/refusal.js';
import type { LinkHandler } from '../net/link.js';
import { outbox } from '../net/outbox.js';
import { HEADER_SIZE, Reply, TransactionStatus } from '../protocol/codes.js';
import { Framer, type FrameSink } from '../protocol/framer.js';
import { FieldReader } from '../protocol/message.js';
import { errorResponse, isFatal, parseError } from '../protocol/replies.js';
import { OWN_PREFIX } from '../session/statement.js';
import { MAX_OWN_BYTES } from './own-request.js';
import { connectionLost, type ServerConnection } from './connection.js';

/** Whoever a server's replies are for. Bytes live until the outbox is flushed. */
export interface ServerHolder {
  /** A reply that is not to a request of the proxy's. Only rows, errors and notices may be partial. */
  onReply(type: number, buffer: Buffer, start: number, end: number): void;
  /** More of the last reply. */
  onReplyPiece(buffer: Buffer, start: number, end: number): void;
  /** All that one read brought has been delivered. */
  onRepliesEnd(): void;
  onServerDrain(): void;
  onServerLost(reason: Refusal): void;
}

/** Only rows, errors and notices are ever longer, and those are streamed. */
const MAX_WHOLE_REPLY = 1 << 20;
const READY_SIZE = HEADER_SIZE + 1;
const STATUSES: readonly number[] = Object.values(TransactionStatus);
const MAX_PARAMETERS = 1000;

/** Checks a server's messages against what was asked of it, and routes each to whoever asked. */
export class ReplyReader implements LinkHandler, FrameSink {
  private readonly framer = new Framer(this);
  /** The holder that got the head of the message that is streaming. */
  private receiver: ServerHolder | undefined;

  constructor(private readonly server: ServerConnection) {}

  get midMessage(): boolean {
    return this.framer.midMessage;
  }

  onData(buffer: Buffer, start: number, end: number): void {
    const { server } = this;
    try {
      this.framer.feed(buffer, start, end);
      server.resolveDoubt();
    } catch (error) {
      const fatal = error instanceof Refusal && isFatal(error);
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
      return this.server.replies.current?.own && size <= MAX_OWN_BYTES ? size : HEADER_SIZE;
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
      case Reply.ParameterStatus:
      case Reply.Notice:
        if (type === Reply.ParameterStatus) this.onParameter(buffer, start, end);
        if (replies.current?.own) return true;
        break;
      case Reply.Notification:
        break;
      default: {
        if (type === Reply.ReadyForQuery) this.onReady(buffer[end - 1]!, size);
        const watcher = replies.accept(type);
        if (watcher === undefined) break;
        watcher.onReply?.(type, buffer, start, end);
        if (watcher.own) return true;
      }
    }
    this.receiver = server.holder;
    this.receiver?.onReply(type, buffer, start, end);
    return true;
  }

  onPiece(buffer: Buffer, start: number, end: number): void {
    if (this.receiver === this.server.holder) this.receiver?.onReplyPiece(buffer, start, end);
  }

  private onReady(status: number, size: number): void {
    if (size !== READY_SIZE || !STATUSES.includes(status)) {
      throw new Error('the server sent a malformed ReadyForQuery');
    }
    this.server.replies.status = status;
  }

  private onParameter(buffer: Buffer, start: number, end: number): void {
    const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
    const parameters = this.server.parameters.with([[reader.string(), reader.string()]]);
    if (parameters.values.size > MAX_PARAMETERS)
      throw new Error('the server reported too many parameters');
    this.server.parameters = parameters;
  }

  private onError(buffer: Buffer, start: number, end: number, size: number): void {
    const whole = end - start === size;
    const error = whole
      ? parseError(buffer.subarray(start + HEADER_SIZE, end))
      : new Refusal('XX000', 'the server sent an error that is too long to read');
    if (isFatal(error)) throw error;
    // A function may have deallocated our copies unseen.
    if (error.code === '26000' && error.message.includes(OWN_PREFIX))
      this.server.statements.retireAll();
    const told = this.server.replies.acceptError(error);
    const { holder } = this.server;
    if (told === error) {
      this.receiver = holder;
      holder?.onReply(Reply.Error, buffer, start, end);
    } else if (told) {
      const replacement = errorResponse('ERROR', told);
      holder?.onReply(Reply.Error, replacement, 0, replacement.length);
    }
  }
}
