import type { Refusal } from '../../base/refusal.js';
import { Frontend } from '../../protocol/codes.js';
import { errorResponse } from '../../protocol/replies.js';
import { endsInReady } from '../../session/replies.js';
import { READY_IDLE } from './connected-client.js';
import type { ClientSession } from './session.js';

/** Fails the requests that no server has seen, and answers as a server does after an error. */
export class Decliner {
  private reason: Refusal | undefined;
  private skipsToSync = false;
  private errors = 0;

  constructor(private readonly client: ClientSession) {}

  declineQueued(reason: Refusal): void {
    const { client } = this;
    const moreUnread = client.readAheadFull;
    client.meter.rest();
    client.rider?.reset();
    client.listening?.leaveIfUnused();
    client.lease.verdict = undefined;
    this.reason = reason;
    this.errors = 0;
    client.resumeInput();
    this.reason = undefined;
    // The part of a pipeline that has not been read yet would run without its BEGIN.
    const isPipeline = this.errors > 1 || (!this.skipsToSync && client.input.heldBytes > 0);
    if (moreUnread && isPipeline) client.terminate(reason);
  }

  /** Whether a request of this type has been dealt with here. */
  takes(type: number): boolean {
    const { client, reason } = this;
    if (!reason && !this.skipsToSync) return false;
    if (reason && !this.skipsToSync && type !== Frontend.Sync) {
      client.send(errorResponse('ERROR', reason));
      this.errors++;
      this.skipsToSync = !endsInReady(type);
    }
    if (type === Frontend.Sync) this.skipsToSync = false;
    if (endsInReady(type) && !this.skipsToSync) client.send(READY_IDLE);
    return true;
  }
}
