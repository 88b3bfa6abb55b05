// What each SQL command means for a session. `verbOf` looks up a command's first word, and gives the
// reader, if any, that is called with its tokens when it ends. SET and RESET are read in `assignments.ts`.

import {
  readReset,
  readSet,
  readSettingsUpdate,
  readShow,
  resetAll,
  unlessHole,
} from './assignments.js';
import { clipName } from './encoding.js';
import { Hazard, StateFlag, type Action, type TransactionCommand } from './findings.js';
import type { Keyword } from './keywords.js';
import { readDo, readDynamicExecute } from './plpgsql.js';
import type { ScanContext } from './report.js';
import { Kind, nameOf, reads, syntax, type Token } from './token.js';
import {
  readBegin,
  readEnding,
  readRelease,
  readRollback,
  readSavepoint,
  readStart,
} from './transactions.js';

/** The kinds of object that hold no code, and whose definition runs none. */
const WITHOUT_CODE = /^(role|user|group|database|tablespace|system|sequence|default)$/;
const TEMP_SCHEMA = /^pg_temp(_\d+)?$/;
const CREATE_MODIFIERS =
  /^(or|replace|global|local|temp|temporary|unlogged|recursive|materialized|foreign)$/;
/** What can follow SELECT ... INTO temp when `temp` is the table's name. */
const SELECT_CLAUSES =
  /^(from|where|group|having|window|union|intersect|except|order|limit|offset|fetch|for)$/;

/** Reads the tokens behind a command's keyword. A long command is cut short. */
export type CommandReader = (tokens: readonly Token[], context: ScanContext) => void;

function inTempSchema(tokens: readonly Token[], at: number): boolean {
  for (; reads(tokens, at + 1, '.'); at += 2) {
    if (TEMP_SCHEMA.test(nameOf(tokens[at]) ?? '')) return true;
  }
  return false;
}

export interface Creation {
  /** The keyword of the kind of object. */
  readonly object: string;
  readonly temporary: boolean;
  /** Whether a query behind AS is run, as opposed to stored. */
  readonly runsQuery: boolean;
}

/** Takes the tokens behind CREATE. */
export function creationOf(tokens: readonly Token[]): Creation {
  let at = 0;
  while (CREATE_MODIFIERS.test(syntax(tokens[at]))) at++;
  const modifiers = tokens.slice(0, at).map(syntax);
  const object = syntax(tokens[at++]);
  if (reads(tokens, at, 'if', 'not', 'exists')) at += 3;
  return {
    object,
    temporary: modifiers.some((word) => word.startsWith('temp')) || inTempSchema(tokens, at),
    runsQuery: object === 'table' || modifiers.includes('materialized'),
  };
}

function noteDefinition(object: string, { report }: ScanContext): void {
  if (!WITHOUT_CODE.test(object)) report.add({ kind: 'definition' });
}

function needDatabase(
  use: Extract<Action, { kind: 'needs-database' }>['use'],
  name: string | undefined,
  { report, charset }: ScanContext,
  newName?: string,
): void {
  if (name === undefined) return;
  report.add({ kind: 'needs-database', name: clipName(name, charset), use, newName });
}

function readCreateDatabase(tokens: readonly Token[], context: ScanContext): void {
  const isValue = (at: number): boolean => /^(=|owner|tablespace)$/.test(syntax(tokens[at - 1]));
  const option = tokens.findIndex(
    (token, at) => at > 1 && nameOf(token) === 'template' && !isValue(at),
  );
  const value = option < 0 ? undefined : tokens[option + (reads(tokens, option + 1, '=') ? 2 : 1)];
  const template = !value || syntax(value) === 'default' ? 'template1' : value.text;
  needDatabase('template', template, context, nameOf(tokens[1]));
}

/** A name, or undefined for the wildcard; nothing at all if the tokens are anything else. */
function target(tokens: readonly Token[], wildcard?: string): (string | undefined)[] {
  if (tokens.length !== 1) return [];
  if (syntax(tokens[0]) === wildcard) return [undefined];
  return nameOf(tokens[0]) === undefined ? [] : [tokens[0]!.text];
}

function transactionReader(
  read: (tokens: readonly Token[]) => TransactionCommand | undefined,
  hazards = 0,
): CommandReader {
  return (tokens, { report }) => {
    report.noteTransaction(read(tokens));
    if (!report.nested) report.markHazard(hazards);
  };
}

/** Each reader checks its command's syntax, since in PL/pgSQL the keyword may be a variable: `listen := 1`. */
export const READERS = {
  set: readSet,
  reset: readReset,
  show: readShow,
  do: readDo,
  dynamicExecute: readDynamicExecute,
  settingsUpdate: readSettingsUpdate,

  discard: (tokens, context) => {
    if (tokens.length !== 1) return;
    context.report.mark(StateFlag.Discard);
    if (reads(tokens, 0, 'all')) resetAll(context);
  },

  listen: (tokens, { report }) => {
    for (const channel of target(tokens)) report.add({ kind: 'listen', channel: channel! });
  },

  unlisten: (tokens, { report }) => {
    for (const channel of target(tokens, '*')) report.add({ kind: 'unlisten', channel });
  },

  execute: (tokens, { report }) => {
    const name = nameOf(tokens[0]);
    if (name !== undefined) report.add({ kind: 'execute', name });
  },

  deallocate: (tokens, { report }) => {
    const rest = tokens.length === 2 && reads(tokens, 0, 'prepare') ? tokens.slice(1) : tokens;
    for (const name of target(rest, 'all')) report.add({ kind: 'deallocate', name });
  },

  load: (tokens, { report }) => {
    if (tokens[0]?.kind === Kind.String)
      report.add({ kind: 'load', name: unlessHole(tokens[0].text) });
  },

  declare: (tokens, { report }) => {
    const query = tokens.findIndex((token) => syntax(token) === 'for');
    if (reads(tokens, query - 2, 'with', 'hold')) report.mark(StateFlag.HoldCursor);
  },

  selectInto: (tokens, { report }) => {
    report.mark(StateFlag.Creation);
    const at = /^(local|global)$/.test(syntax(tokens[0])) ? 1 : 0;
    const temporary =
      /^temp(orary)?$/.test(syntax(tokens[at])) &&
      nameOf(tokens[at + 1]) !== undefined &&
      !SELECT_CLAUSES.test(syntax(tokens[at + 1]));
    if (temporary || inTempSchema(tokens, reads(tokens, 0, 'table') ? 1 : 0)) {
      report.mark(StateFlag.TempObject);
    }
  },

  create: (tokens, context) => {
    if (reads(tokens, 0, 'database')) return readCreateDatabase(tokens, context);
    const { object, temporary } = creationOf(tokens);
    context.report.mark(temporary ? StateFlag.TempObject : StateFlag.Creation);
    if (!temporary || object !== 'table') noteDefinition(object, context);
  },

  /** CREATE ... ON COMMIT DROP. */
  createForTransaction: (_, { report }) => {
    report.mark(StateFlag.TempUse);
  },

  alter: (tokens, context) => {
    noteDefinition(syntax(tokens[0]), context);
    if (context.report.nested && /^(role|user|database)$/.test(syntax(tokens[0])))
      context.report.add({ kind: 'alter-role' });
    if (!reads(tokens, 0, 'database')) return;
    const at = reads(tokens, 2, 'set') || reads(tokens, 2, 'with') ? 3 : 2;
    const moves = reads(tokens, at, 'tablespace') && !reads(tokens, at + 1, '.');
    if (moves) needDatabase('move', nameOf(tokens[1]), context);
    else if (reads(tokens, 2, 'rename'))
      needDatabase('rename', nameOf(tokens[1]), context, nameOf(tokens[4]));
  },

  drop: (tokens, context) => {
    if (!reads(tokens, 0, 'database')) return;
    const at = reads(tokens, 1, 'if', 'exists') ? 3 : 1;
    const forced = tokens.slice(at + 1).some((token) => syntax(token) === 'force');
    needDatabase(forced ? 'force-drop' : 'drop', nameOf(tokens[at]), context);
  },

  begin: transactionReader(readBegin, Hazard.Command),
  start: transactionReader(readStart, Hazard.Command),
  commit: transactionReader((tokens) => readEnding('commit', tokens)),
  abort: transactionReader((tokens) => readEnding('rollback', tokens)),
  savepoint: transactionReader(readSavepoint),
  release: transactionReader(readRelease),

  /** ROLLBACK TO a savepoint stays in its block. */
  rollback: (tokens, { report }) => {
    if (!tokens.some((token) => syntax(token) === 'to')) report.noteEndOfBlock();
    report.noteTransaction(readRollback(tokens));
  },
} satisfies Record<string, CommandReader>;

/** What the names in a command lead to. */
export type Reach =
  /** The command runs no code of the database's. */
  | 'nothing'
  /** Whatever is named runs as it would in a query. */
  | 'names'
  /** Each table that is named is rewritten or rebuilt, which evaluates what a write does. */
  | 'tables'
  /** The command stores or grants what it names. Event triggers fire. */
  | 'ddl';

/** What the first word of a command tells. */
export interface Verb {
  readonly flags: number;
  readonly hazards: number;
  readonly reader: CommandReader | undefined;
  /** A query, which the server analyses when it parses it. */
  readonly planned: boolean;
  readonly reach: Reach;
}

function verb(traits: Partial<Verb>): Verb {
  const { flags = 0, hazards = 0, reader, planned = false, reach = 'names' } = traits;
  return { flags, hazards, reader, planned, reach };
}

const OTHER = verb({});

const VERBS = new Map<Keyword, Verb>([
  ['notify', verb({ flags: StateFlag.Notify, reach: 'nothing' })],
  ['call', verb({ flags: StateFlag.Procedure })],
]);

function define<Word extends Keyword>(words: Word[], make: (word: Word) => Partial<Verb>): void {
  for (const word of words) VERBS.set(word, verb(make(word)));
}

define(['select', 'with', 'values', 'table', 'insert', 'update', 'delete', 'merge'], () => ({
  planned: true,
}));
define(['do', 'execute', 'declare'], (word) => ({ reader: READERS[word] }));
define(['truncate', 'analyze', 'vacuum', 'reindex', 'refresh', 'cluster'], () => ({
  reach: 'tables',
}));
define(['grant', 'revoke', 'comment', 'security', 'reassign'], () => ({ reach: 'ddl' }));
define(['create', 'alter', 'drop'], (word) => ({ reach: 'ddl', reader: READERS[word] }));
define(['checkpoint', 'import', 'analyse'], () => ({ hazards: Hazard.Command }));
define(['lock'], () => ({ reach: 'nothing', hazards: Hazard.Command }));
// What a FETCH or a deferred trigger runs was counted for an earlier statement of its transaction.
define(['close', 'fetch', 'move'], () => ({ reach: 'nothing' }));
define(['commit', 'end'], () => ({ reach: 'nothing', reader: READERS.commit }));
define(['begin', 'start', 'abort', 'savepoint', 'release'], (word) => ({
  reach: 'nothing',
  reader: READERS[word],
}));
// prettier-ignore
define(
  ['set', 'reset', 'show', 'discard', 'listen', 'unlisten', 'load', 'deallocate', 'rollback'],
  (word) => ({ reach: 'nothing', reader: READERS[word] }),
);

export function verbOf(keyword: Keyword): Verb {
  return VERBS.get(keyword) ?? OTHER;
}
