import type { ByteString } from '../base/bytes.js';
import type { PgError } from '../base/errors.js';
import type { EditedText } from './edited-text.js';
import type { ReplyHandler } from './replies.js';
import { footprintOf, type ScanResult } from './scan.js';
import type { Description } from './signature.js';

const MAX_PENDING_BYTES = 16 << 20;

let lastId = 0;

/** A Parse of the unnamed statement. If it fails there is no statement; if it is skipped, the last one stays. */
export class Unnamed implements ReplyHandler {
  /** By this a server remembers it, so that an idle server keeps no client's text alive. */
  readonly id: number = ++lastId;
  /** What the server has said of it, if it was asked. It may not run once that is out of date. */
  description: Description | undefined = undefined;
  /** The text as the server has it, if that is not the client's. */
  edited: EditedText | undefined = undefined;
  private fate: 'pending' | 'parsed' | 'failed' | 'skipped' = 'pending';
  /** The size of this Parse, and of the unanswered ones before it. */
  private readonly pendingBytes: number;

  constructor(
    /** The whole Parse message, unless it was too long to keep. */
    readonly message: ByteString | undefined,
    public scan: ScanResult,
    private previous: Unnamed | undefined,
    readonly batch: number,
    readonly internal: boolean,
  ) {
    this.pendingBytes = (message?.length ?? 0) + (previous?.pending ? previous.pendingBytes : 0);
  }

  describe(description: Description | undefined): void {
    this.description = description;
  }

  noteEdited(edited: EditedText | undefined): void {
    this.edited = edited;
  }

  /** For a text that was scanned as it streamed by. */
  noteScan(scan: ScanResult): void {
    this.scan = scan;
  }

  /** So many texts are waiting for the server's answers that the next Parse has to wait too. */
  get burdensome(): boolean {
    return this.pendingBytes > MAX_PENDING_BYTES && this.pending;
  }

  /** The memory that it keeps in use. */
  get bytes(): number {
    const texts = this.pending ? this.pendingBytes : (this.inForce?.message?.length ?? 0);
    return texts + footprintOf(this.scan);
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

  onError(error: PgError): PgError {
    this.fate = 'failed';
    this.previous = undefined;
    return this.edited?.relocate(error) ?? error;
  }

  onSkipped(): void {
    this.fate = 'skipped';
    this.previous = this.previous?.inForce;
  }
}
