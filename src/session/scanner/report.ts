import { type Action, type Effect, type Findings, Mark } from './findings.js';

export const MAX_EFFECTS = 10_000;

/** Shared by every text without effects, and never added to. */
const NO_EFFECTS: Effect[] = [];

const MARKS: Readonly<Record<Action['kind'], number>> = {
  set: Mark.Setting,
  reset: Mark.Reset,
  listen: Mark.Listen,
  unlisten: Mark.Listen,
  prepare: Mark.NamedStatement,
  execute: Mark.NamedStatement,
  deallocate: Mark.NamedStatement,
  currval: Mark.SequenceValue,
  lastval: Mark.SequenceValue,
  'needs-database': Mark.NeedsDatabase,
};

/** The findings while they are gathered. Nested texts add to the report of the outermost. */
export class Report implements Findings {
  marks = 0;
  statements = 0;
  lead: Findings['lead'] = 'utility';
  shape = 0;
  /** Whether what is found now lies in a body. */
  nested = false;
  /** The text may change how the server reads the bodies that come later in it. */
  changesDialect = false;
  effects = NO_EFFECTS;

  clear(): void {
    this.marks = this.statements = this.shape = 0;
    this.lead = 'utility';
    this.nested = this.changesDialect = false;
    this.effects = NO_EFFECTS;
  }

  mark(marks: number): void {
    this.marks |= marks;
  }

  add(action: Action, position = this.effects.length): void {
    this.mark(MARKS[action.kind]);
    if (this.effects.length === MAX_EFFECTS) return this.mark(Mark.Untraceable);
    const effect = { ...action, statement: this.statements, nested: this.nested };
    if (this.effects === NO_EFFECTS) this.effects = [effect];
    else this.effects.splice(position, 0, effect);
  }
}
