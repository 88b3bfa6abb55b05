import type { ByteString } from '../base/bytes.js';
import type { Refusal } from '../base/refusal.js';
import type { Watcher } from './replies.js';
import type { Suspect } from './suspect.js';

const MAX_PENDING_BYTES = 16 << 20;

/** One Parse of the unnamed statement. One that fails leaves none; one that is skipped, the last. */
export class Unnamed implements Watcher {
  private fate: 'pending' | 'parsed' | 'failed' | 'skipped' = 'pending';
  /** Its size, with that of the Parses before it that were unanswered. */
  private readonly pendingBytes: number;

  constructor(
    /** The whole Parse message, unless it was too long to keep. */
    readonly message: ByteString | undefined,
    public suspect: Suspect,
    private previous: Unnamed | undefined,
    readonly batch: number,
    readonly own: boolean,
  ) {
    this.pendingBytes = (message?.length ?? 0) + (previous?.pending ? previous.pendingBytes : 0);
  }

  get burdensome(): boolean {
    return this.pendingBytes > MAX_PENDING_BYTES && this.pending;
  }

  get pending(): boolean {
    return this.fate === 'pending';
  }

  /** The unnamed statement that is in force, as far as is known, after this Parse. */
  get inForce(): Unnamed | undefined {
    if (this.fate === 'failed') return undefined;
    return this.fate === 'skipped' ? this.previous : this;
  }

  onReply(): void {
    this.fate = 'parsed';
    this.previous = undefined;
  }

  onError(error: Refusal): Refusal {
    this.fate = 'failed';
    this.previous = undefined;
    return error;
  }

  onSkipped(): void {
    this.fate = 'skipped';
    this.previous = this.previous?.inForce;
  }
}
