// Where a scan's findings are gathered (`Report`), and what else the readers of commands and calls are
// given (`ScanContext`).

import type { ByteString } from '../base/bytes.js';
import type { Charset } from './encoding.js';
import { StateFlag, type Action, type Effect, type Findings } from './findings.js';
import type { Mention } from './mentions.js';

/** Stands for the part of a dynamic statement that is computed. */
export const HOLE = 'scrampool_hole';

export const MAX_EFFECTS = 10_000;
export const MAX_MENTIONS = 20_000;
/** Up to this many, searching the list is quicker than keeping a set. */
const FEW_MENTIONS = 48;

/** Shared by every text without effects, and never added to. */
const NO_EFFECTS: Effect[] = [];

const FLAGS: Readonly<Record<Action['kind'], number>> = {
  set: StateFlag.Setting,
  reset: StateFlag.Reset,
  'reset-local': StateFlag.Emulated,
  inspect: StateFlag.Emulated,
  'set-local': StateFlag.LocalSetting | StateFlag.CustomSetting,
  'read-setting': StateFlag.CustomSetting,
  load: StateFlag.Load,
  listen: StateFlag.Listen,
  unlisten: StateFlag.Listen,
  prepare: StateFlag.NamedStatement,
  execute: StateFlag.NamedStatement,
  deallocate: StateFlag.NamedStatement,
  currval: StateFlag.SequenceValue,
  lastval: StateFlag.SequenceValue,
  'alter-role': StateFlag.Procedure,
  'needs-database': StateFlag.NeedsDatabase,
  signal: StateFlag.Signal,
  definition: StateFlag.Opaque,
};

/** The findings while they are gathered. Nested texts add to the report of the outermost. */
export class Report implements Findings {
  flags = 0;
  statements = 0;
  lead: Findings['lead'] = 'utility';
  fingerprint = 0;
  transaction: Findings['transaction'] = undefined;
  hazards = 0;
  endsBlock = false;
  /** Whether what is found now lies in a body. */
  nested = false;
  /** The text may change how the server reads the bodies that come later in it. */
  changesDialect = false;
  effects = NO_EFFECTS;
  writes = false;
  mentions: Mention[] = [];
  private mentioned: Set<Mention> | undefined;

  /** `isBody` is for a text that the database stores, all of which counts as nested. */
  begin(isBody: boolean): void {
    this.flags = this.statements = this.fingerprint = this.hazards = 0;
    this.transaction = undefined;
    this.lead = 'utility';
    this.nested = isBody;
    this.endsBlock = this.changesDialect = this.writes = false;
    this.effects = NO_EFFECTS;
    this.mentions = [];
    this.mentioned = undefined;
  }

  mark(flags: number): void {
    this.flags |= flags;
  }

  markHazard(hazards: number): void {
    this.hazards |= hazards;
  }

  noteWrite(): void {
    this.writes = true;
  }

  noteEndOfBlock(): void {
    this.endsBlock = true;
  }

  noteDialectChange(): void {
    this.changesDialect = true;
  }

  /** Counts only for the text's first statement. */
  noteLead(lead: Findings['lead']): void {
    if (this.statements === 0) this.lead = lead;
  }

  /** A command in a body does not count. */
  noteTransaction(command: Findings['transaction']): void {
    if (!this.nested) this.transaction = command;
  }

  setNested(nested: boolean): void {
    this.nested = nested;
  }

  /** Ends a statement of the client's. `isBare` is false if its command stood behind EXPLAIN or AS. */
  countStatement(isBare: boolean): void {
    if (this.statements++ > 0 || !isBare) this.transaction = undefined;
  }

  finish(fingerprint: number): void {
    this.fingerprint = fingerprint;
  }

  mention(mention: Mention): void {
    const { mentions } = this;
    if (this.mentioned ? this.mentioned.has(mention) : mentions.includes(mention)) return;
    if (mentions.length === MAX_MENTIONS) return this.mark(StateFlag.Opaque);
    if (mentions.push(mention) > FEW_MENTIONS) (this.mentioned ??= new Set(mentions)).add(mention);
  }

  add(action: Action, position = this.effects.length): void {
    // The probe finds a channel or a statement with a computed name, but not a custom setting.
    if (this.nested && action.kind !== 'deallocate' && JSON.stringify(action).includes(HOLE))
      return this.mark(action.kind === 'set' ? StateFlag.Untraceable : StateFlag.Opaque);
    this.mark(FLAGS[action.kind]);
    if (this.effects.length === MAX_EFFECTS) return this.mark(StateFlag.Untraceable);
    const effect = { ...action, statement: this.statements, nested: this.nested };
    if (this.effects === NO_EFFECTS) this.effects = [effect];
    else this.effects.splice(position, 0, effect);
  }
}

/** Where a text comes from, which decides its grammar and what may be assumed of it. */
export type TextKind =
  | 'client'
  /** The PL/pgSQL body of a DO or a routine. */
  | 'block'
  /** The body of a SQL routine, or the text of an EXECUTE in a block. */
  | 'dynamic';

/** What the readers of commands and calls work with. */
export interface ScanContext {
  readonly report: Report;
  readonly source: TextKind;
  readonly charset: Charset;
  /** Whether `$1` is a parameter that the client binds to this very text. */
  readonly bindsParameters: boolean;
  scanNested(text: ByteString, source: TextKind): void;
}
