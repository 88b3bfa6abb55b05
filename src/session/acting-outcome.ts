/*
 * Follows a statement that PostgreSQL can carry out only in part, because it concerns clients of the
 * proxy. The relay has prepared an act for each such effect, and the replies say whether it is due.
 *
 * `pg_cancel_backend(id)` runs unchanged. The server does not know the id, so it warns and answers
 * false, and that shows that the call was made: `SELECT pg_cancel_backend(id) WHERE false` signals nobody.
 */
import { HEADER_SIZE, Reply } from '../protocol/codes.js';
import { sizeAt } from '../protocol/framer.js';
import { parseError } from '../protocol/replies.js';
import type { Effect } from '../sql/findings.js';
import { Outcome } from './outcome.js';
import type { Acts, ScanResult } from './scan.js';

const FALSE_TO_TRUE = new Map([
  ['f'.charCodeAt(0), 't'.charCodeAt(0)],
  [0, 1],
]);

export function actKey(effect: Effect): string {
  if (effect.kind === 'signal')
    return `${effect.statement} ${effect.terminates ? 'terminate' : 'cancel'} ${effect.target}`;
  return effect.kind === 'needs-database' ? `${effect.use} ${effect.name}` : '';
}

export class ActingOutcome extends Outcome {
  readonly wantsRows = true;
  private readonly actable: readonly Effect[];
  private readonly done = new Set<Effect>();

  constructor(
    scan: ScanResult,
    private readonly acts: Acts,
  ) {
    super(scan);
    this.actable = scan.effects.filter((effect) => acts.has(actKey(effect)));
  }

  takesNotice(buffer: Buffer, start: number, end: number): boolean {
    if (end - start < sizeAt(buffer, start)) return false;
    const { fields, message } = parseError(buffer.subarray(start + HEADER_SIZE, end));
    if (fields?.get('R') !== 'pg_signal_backend') return false;
    const id = /\d{7,}/.exec(message)?.[0];
    const calls = this.running
      .filter((effect) => effect.kind === 'signal')
      .filter(({ target }) => target === id);
    // The warning does not say which of the two functions was called.
    const call = calls.find(({ terminates }) => !terminates) ?? calls[0];
    if (!call) return false;
    this.act(call);
    // Inside an expression the call's value stays false, and the warning says why.
    return call.nested || call.column !== undefined;
  }

  override onReply(type: number, buffer: Buffer, start: number, end: number): void {
    for (const effect of this.running) {
      if (effect.kind !== 'signal') {
        if (type === Reply.CommandComplete) this.act(effect);
      } else if (type === Reply.DataRow && effect.column !== undefined) {
        // Under `client_min_messages = error` the row is the only sign of the call.
        if (makeTrue(buffer.subarray(start + HEADER_SIZE, end), effect.column)) this.act(effect);
      }
    }
    super.onReply(type, buffer, start, end);
  }

  private get running(): Effect[] {
    return this.actable.filter(({ statement }) => statement === this.completed);
  }

  private act(effect: Effect): void {
    if (this.done.has(effect)) return;
    this.done.add(effect);
    // The act is put off, because it may end the very client whose reply is being read.
    const acted = Promise.resolve().then(this.acts.get(actKey(effect))!.run);
    this.acted = Promise.all([this.acted, acted]);
  }
}

/** Changes a boolean of a DataRow in place, in text or binary format. Returns whether it was false. */
function makeTrue(row: Buffer, column: number): boolean {
  let at = 2;
  for (let skipped = 0; skipped < column && at + 4 <= row.length; skipped++)
    at += 4 + Math.max(0, row.readInt32BE(at));
  if (at + 5 > row.length || row.readInt32BE(at) !== 1) return false;
  const corrected = FALSE_TO_TRUE.get(row[at + 4]!);
  if (corrected !== undefined) row[at + 4] = corrected;
  return corrected !== undefined;
}
