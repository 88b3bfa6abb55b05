import type { ByteString } from '../base/bytes.js';
import type { Refusal } from '../base/refusal.js';
import { Reply } from '../protocol/codes.js';
import type { Watcher } from './replies.js';
import type { Effect } from './scanner/findings.js';
import type { Settings } from './settings.js';
import type { Suspect } from './suspect.js';
import { tagOf } from './suspicions.js';

/** How far a Query or Execute got, for effects that must be known before the next request runs. */
export class Outcome implements Watcher {
  readonly own = false;
  /** The statement that was a successful DISCARD ALL, or -1. */
  discardedAt = -1;
  private completed = 0;
  private undone = false;

  constructor(public suspect: Suspect) {}

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type !== Reply.CommandComplete) return;
    const tag = tagOf(buffer, start, end);
    if (tag === 'DISCARD ALL') this.discardedAt = this.completed;
    else if (tag === 'ROLLBACK' && this.confirmed.some(({ kind }) => kind === 'reset'))
      this.undone = true;
    this.completed++;
  }

  onError(error: Refusal): Refusal {
    this.undone = true;
    return error;
  }

  /** The effects of the statements that ran to their end. */
  get confirmed(): Effect[] {
    return this.suspect.effects.filter((effect) => effect.statement < this.completed);
  }

  /** Those of the client's defaults that it has reset, and so are at the server's default now. */
  lostDefaults(defaults: Settings): [ByteString, ByteString][] {
    if (this.undone) return [];
    const lost = new Set<ByteString>();
    for (const effect of this.confirmed) {
      if (effect.kind === 'set' && typeof effect.name === 'string') lost.delete(effect.name);
      if (effect.kind !== 'reset' || effect.nested) continue;
      for (const name of effect.name === undefined ? defaults.values.keys() : [effect.name])
        lost.add(name);
    }
    return [...defaults.values].filter(([name]) => lost.has(name));
  }
}
