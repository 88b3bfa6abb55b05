// Fails the requests that no server has seen, after a cancel request or a BLOCK. It answers as a backend
// does after an error, when that ignores all messages up to the next Sync.

import type { PgError } from '../base/errors.js';
import { Frontend, TransactionStatus } from '../protocol/codes.js';
import { errorResponse, readyForQuery } from '../protocol/replies.js';
import { endsInReady } from '../session/replies.js';
import type { PooledClient } from './client.js';
import type { Request } from './request.js';

export class SkipUntilSync {
  private reason: PgError | undefined;
  private skipsToSync = false;
  private errors = 0;
  private moreUnread = false;
  private owesReady = false;

  constructor(private readonly client: PooledClient) {}

  /** The next request is not for a server. */
  get active(): boolean {
    return this.reason !== undefined || this.skipsToSync;
  }

  /** Fails all that the input holds: a BEGIN must not fail alone. */
  begin(reason: PgError, moreUnread: boolean): void {
    this.reason = reason;
    this.errors = 0;
    this.moreUnread = moreUnread;
  }

  /** Fails one request that begins a transaction, with the rest of its batch and no more. */
  failOne(request: Request, reason: PgError): void {
    this.begin(reason, false);
    this.take(request);
    this.reason = undefined;
    this.sendOwedReady();
  }

  /**
   * All input at hand has been dispatched. Returns whether there is nothing more to skip. A long request
   * is failed with all that comes behind it in the read that brings its end.
   */
  endRead(): boolean {
    const { reason, moreUnread } = this;
    if (!reason || this.client.input.midMessage) return !this.active;
    this.reason = undefined;
    this.sendOwedReady();
    // The part of a pipeline that has not been read yet would run without its BEGIN.
    const isPipeline = this.errors > 1 || (!this.skipsToSync && this.client.input.heldBytes > 0);
    if (moreUnread && isPipeline) this.client.terminate(reason);
    return !this.active;
  }

  /** Whether the request has been dealt with here. */
  take({ type, replacesUnnamed }: Request): boolean {
    const { reason } = this;
    if (!reason && !this.skipsToSync) return false;
    const { client } = this;
    this.sendOwedReady();
    if (reason && !this.skipsToSync && type !== Frontend.Sync) {
      client.send(errorResponse('ERROR', reason));
      if (replacesUnnamed) client.session.state.setUnnamed(undefined);
      this.errors++;
      this.skipsToSync = !endsInReady(type);
    }
    if (type === Frontend.Sync) this.skipsToSync = false;
    this.owesReady = endsInReady(type) && !this.skipsToSync;
    if (!reason) this.sendOwedReady();
    return true;
  }

  /** A ReadyForQuery waits for the end of its request, or the client's next could be taken for part of a pipeline. */
  private sendOwedReady(): void {
    if (this.owesReady) this.client.send(readyForQuery(TransactionStatus.Idle));
    this.owesReady = false;
  }
}
