// Follows a request statement by statement, for the effects that the next request depends on. In
// `DEALLOCATE a; SELECT 1/0; DEALLOCATE b`, only the first has happened.

import type { PgError } from '../base/errors.js';
import { Reply } from '../protocol/codes.js';
import type { Effect } from '../sql/findings.js';
import { lossesOf, type Loss } from './defaults.js';
import type { ReplyHandler } from './replies.js';
import type { ScanResult } from './scan.js';
import type { Settings } from './settings.js';
import { tagOf } from './changes.js';

export class Outcome implements ReplyHandler {
  readonly internal = false;
  /** The statement that was a successful DISCARD ALL, or -1. */
  discardedAt = -1;
  /** Settles when what the request has done to other clients has had its effect. */
  acted: Promise<unknown> | undefined;
  protected completed = 0;
  private rolledBackAt = -1;
  private failed = false;
  /** The defaults that earlier statements than this one reset were put back inside the Query. */
  private restoredBefore = 0;

  constructor(public scan: ScanResult) {}

  /** For a text that was scanned as it streamed by. */
  noteScan(scan: ScanResult): void {
    this.scan = scan;
  }

  /** For an edited Query, of which `ran` statements have run already. */
  edited(ran: number, restoredBefore: number): void {
    this.completed = ran;
    this.restoredBefore = restoredBefore;
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type !== Reply.CommandComplete) return;
    const tag = tagOf(buffer, start, end);
    if (tag === 'DISCARD ALL') this.discardedAt = this.completed;
    else if (tag === 'ROLLBACK') this.rolledBackAt = this.completed;
    this.completed++;
  }

  onError(error: PgError): PgError {
    this.failed = true;
    return error;
  }

  /** The effects of the statements that ran to their end. */
  get confirmed(): Effect[] {
    return this.scan.effects.filter((effect) => effect.statement < this.completed);
  }

  /** The effects that no error or rollback in the request can have undone. */
  get lasting(): Effect[] {
    if (this.failed) return [];
    return this.confirmed.filter(
      ({ statement, nested }) => !nested && statement > this.rolledBackAt,
    );
  }

  /** Those of the client's defaults that it has reset, and so are at the server's default now. */
  lostDefaults(defaults: Settings): Loss[] {
    if (this.discardedAt >= 0)
      return [...defaults.values].map(([name, value]) => ({ name, value, scope: 'session' }));
    const from = Math.max(this.restoredBefore, this.rolledBackAt);
    const effects = this.failed ? [] : this.confirmed.filter(({ statement }) => statement >= from);
    return lossesOf(effects, defaults);
  }
}
