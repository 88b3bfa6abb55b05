// Reads every way to make, reset or ask for a setting: SET, RESET, SHOW, `set_config`, `current_setting`
// and UPDATE of `pg_settings`. Each `read` function takes tokens, and adds effects to the report.

import type { ByteString } from '../base/bytes.js';
import { foldCase } from './encoding.js';
import {
  DIALECT_SETTINGS,
  Hazard,
  isCustom,
  leavesMark,
  StateFlag,
  type Operand,
} from './findings.js';
import { booleanOperand, isNull, textOperand } from './operands.js';
import { isQuantity } from './quantities.js';
import { HOLE, type Report, type ScanContext } from './report.js';
import { inOrder, nameOf, reads, split, syntax, unwrap, type Token } from './token.js';
import { readSetTransaction } from './transactions.js';

const OLD_NAMES: ReadonlyMap<string, string> = new Map([
  ['sort_mem', 'work_mem'],
  ['vacuum_mem', 'maintenance_work_mem'],
]);
const ENDS_WITH_TRANSACTION = /^transaction_(isolation|read_only|deferrable)$/;
/** These belong to the session or the database. Any other setting may be configured for each host. */
const SAME_ON_STANDBY =
  /^(search_path|timezone|datestyle|intervalstyle|(client|server)_encoding|standard_conforming_strings|application_name|role|session_authorization|is_superuser|transaction_isolation)$/;
/**
 * The dialect's settings decide how the next text is scanned, even if they are local. On older releases,
 * SET LOCAL SESSION AUTHORIZATION ends the session's role for good.
 */
const FOLLOWED_IF_LOCAL: readonly string[] = [...DIALECT_SETTINGS, 'session_authorization'];

/** The settings that have a syntax of their own, with the values that mean the default. */
const PHRASES = [
  { words: ['time', 'zone'], name: 'timezone', defaults: ['default', 'local'] },
  { words: ['session', 'authorization'], name: 'session_authorization', defaults: ['default'] },
  { words: ['xml', 'option'], name: 'xmloption', defaults: [] },
  { words: ['names'], name: 'client_encoding', defaults: ['default'] },
  { words: ['schema'], name: 'search_path', defaults: [] },
  { words: ['role'], name: 'role', defaults: [] },
];
const CHARACTERISTICS: ReadonlyMap<string, string> = new Map([
  ['isolation', 'default_transaction_isolation'],
  ['only', 'default_transaction_read_only'],
  ['write', 'default_transaction_read_only'],
  ['deferrable', 'default_transaction_deferrable'],
]);
const RECENT_EFFECTS = 16;
const SET_CONFIG_PARAMETERS = ['setting_name', 'new_value', 'is_local'];

interface Assignment {
  /** Undefined if computed. */
  readonly name: Operand | undefined;
  readonly toDefault: boolean;
  /** A number is the parameter that decides. */
  readonly local: boolean | number;
  readonly value?: Operand | undefined;
}

function assign(
  { name, toDefault, local, value }: Assignment,
  { report, charset }: ScanContext,
): void {
  if (typeof name === 'string') {
    name = foldCase(name, charset);
    name = OLD_NAMES.get(name) ?? name;
    if (ENDS_WITH_TRANSACTION.test(name)) return noteTransactionMode(report);
    // The generator keeps its seed whatever becomes of the transaction.
    if (name === 'seed') return report.mark(toDefault ? 0 : StateFlag.RandomSeed);
    // With one byte to a character, the server's locale may fold letters beyond ASCII too.
    if (local !== true && !charset.utf8 && /[\x80-\xff]/.test(name))
      report.mark(StateFlag.Untraceable);
  }
  if (local === true && toDefault && typeof name === 'string')
    report.add({ kind: 'reset-local', name });
  const given = (typeof value === 'number' || (value && isQuantity(value))) && { value };
  if (typeof name !== 'string' || name === 'standard_conforming_strings')
    report.noteDialectChange();
  if (local !== false && typeof name === 'string' && FOLLOWED_IF_LOCAL.includes(name))
    report.add({ kind: 'set', name });
  else if (local === true && typeof name === 'string' && !leavesMark(name))
    report.mark(StateFlag.LocalSetting);
  else if (local === true) report.add({ kind: 'set-local', name: unlessHole(name) });
  else if (name === undefined) report.mark(StateFlag.Untraceable);
  else if (local !== false) report.add({ kind: 'set', name, localIf: local, ...given });
  else if (toDefault && typeof name === 'string') report.add({ kind: 'reset', name });
  else report.add({ kind: 'set', name, ...given });
}

function noteTransactionMode(report: Report): void {
  report.mark(StateFlag.LocalSetting);
  report.markHazard(Hazard.Command);
}

/** A name that dynamic SQL puts together is computed. */
export function unlessHole<Name extends Operand>(name: Name | undefined): Name | undefined {
  return typeof name === 'string' && name.includes(HOLE) ? undefined : name;
}

function noteRead(
  given: Operand | undefined,
  { report, charset }: ScanContext,
  lenient?: true,
): void {
  const name = unlessHole(typeof given === 'string' ? foldCase(given, charset) : given);
  if (typeof name !== 'string' || !(isCustom(name) || SAME_ON_STANDBY.test(name)))
    report.markHazard(Hazard.HostState);
  if (typeof name === 'string' && !isCustom(name)) return;
  // A bulk INSERT may read the same few settings in each of more rows than a text may have effects.
  const recent = report.effects.slice(-RECENT_EFFECTS);
  const isRepeated = recent.some(
    (effect) =>
      effect.kind === 'read-setting' && effect.name === name && effect.lenient === lenient,
  );
  if (!isRepeated) report.add({ kind: 'read-setting', name, ...(lenient && { lenient }) });
}

/** Takes the tokens behind SHOW. */
export function readShow(tokens: readonly Token[], context: ScanContext): void {
  if (reads(tokens, 0, 'transaction', 'isolation') || reads(tokens, 0, 'time', 'zone')) return;
  const name = dottedName(tokens)?.name;
  if (name !== undefined) noteRead(name, context);
}

export function readCurrentSetting(
  [name = []]: readonly (readonly Token[])[],
  context: ScanContext,
): void {
  noteRead(textOperand(name, context), context);
}

/** Takes the arguments of a NULLIF or COALESCE that begins with `current_setting`, and that call's. */
export function readWrappedSetting(
  [first = [], second, ...others]: readonly (readonly Token[])[],
  [name = [], missingOk = []]: readonly (readonly Token[])[],
  context: ScanContext,
): void {
  // `first` has the call's closing parenthesis, and whatever follows that.
  const isBare = first.length === 1 || (first.length === 4 && reads(first, 1, ':', ':', 'text'));
  const lenient =
    isBare &&
    others.length === 0 &&
    second !== undefined &&
    textOperand(second, context) === '' &&
    booleanOperand(missingOk, context) === true;
  noteRead(textOperand(name, context), context, lenient || undefined);
}

function dottedName(tokens: readonly Token[]): { name: ByteString; rest: Token[] } | undefined {
  const parts: ByteString[] = [];
  for (let at = 0; ; at += 2) {
    const part = nameOf(tokens[at]);
    if (part === undefined) return undefined;
    parts.push(part);
    if (!reads(tokens, at + 1, '.')) return { name: parts.join('.'), rest: tokens.slice(at + 1) };
  }
}

/** Returns false if the tokens are no form of SET. `local` and `session` can be names as well. */
function readSetClause(tokens: readonly Token[], local: boolean, context: ScanContext): boolean {
  const { name, rest = [] } = dottedName(tokens) ?? {};
  if (['=', 'to', 'from'].includes(syntax(rest[0]))) {
    // The lexer cuts a number at its sign, its exponent and a leading point.
    const value = rest.map(({ text }, at) => (at === 0 ? '' : text)).join('');
    assign({ name, toDefault: reads(rest, 1, 'default'), local, value }, context);
    return true;
  }
  if (reads(tokens, 0, 'session', 'characteristics', 'as')) {
    for (const token of tokens) {
      const name = CHARACTERISTICS.get(syntax(token));
      if (name) assign({ name, toDefault: false, local }, context);
    }
    return true;
  }
  if (reads(tokens, 0, 'transaction')) {
    noteTransactionMode(context.report);
    context.report.noteTransaction(readSetTransaction(tokens.slice(1)));
    return true;
  }
  const phrase = PHRASES.find(({ words }) => reads(tokens, 0, ...words));
  if (!phrase) return false;
  const value = tokens[phrase.words.length];
  const toDefault = value === undefined || phrase.defaults.includes(syntax(value));
  assign({ name: phrase.name, toDefault, local }, context);
  return true;
}

/** A search path that starts with `pg_temp` makes a plain CREATE temporary. */
function noteTempSchema(tokens: readonly Token[], { report }: ScanContext): void {
  if (tokens.some(({ text }) => text && /pg_temp/i.test(text))) report.mark(StateFlag.TempUse);
}

/** Takes the tokens behind SET. */
export function readSet(tokens: readonly Token[], context: ScanContext): void {
  noteTempSchema(tokens, context);
  if (readSetClause(tokens, false, context)) return;
  const scope = syntax(tokens[0]);
  const local = scope === 'local';
  if ((local || scope === 'session') && readSetClause(tokens.slice(1), local, context)) return;
  // EXECUTE 'SET ' || assignment
  if (scope !== 'constraints' && tokens.some(({ text }) => text === HOLE))
    assign({ name: undefined, toDefault: false, local }, context);
}

/** Takes the tokens behind RESET. */
export function readReset(tokens: readonly Token[], context: ScanContext): void {
  if (reads(tokens, 0, 'all')) return resetAll(context);
  if (reads(tokens, 0, 'transaction', 'isolation')) return noteTransactionMode(context.report);
  const dotted = dottedName(tokens);
  const name =
    dotted?.rest.length === 0
      ? dotted.name
      : PHRASES.find(({ words }) => words.length > 1 && reads(tokens, 0, ...words))?.name;
  if (name !== undefined) assign({ name, toDefault: true, local: false }, context);
}

export function resetAll({ report }: ScanContext): void {
  report.noteDialectChange();
  report.add({ kind: 'reset', name: undefined });
}

export function readSetConfig(given: readonly (readonly Token[])[], context: ScanContext): void {
  if (given.length !== SET_CONFIG_PARAMETERS.length) return;
  const [name = [], value = [], local = []] = inOrder(given, SET_CONFIG_PARAMETERS);
  noteTempSchema(value, context);
  assign(
    {
      name: textOperand(name, context),
      toDefault: isNull(value),
      value: textOperand(value, context),
      local: booleanOperand(local, context) ?? false,
    },
    context,
  );
}

/** Takes the tokens behind UPDATE pg_settings. Only `name = x` and `name IN (...)` are followed. */
export function readSettingsUpdate(tokens: readonly Token[], context: ScanContext): void {
  noteTempSchema(tokens, context);
  let condition = split(split(tokens, 'returning')[0]!, 'where')[1] ?? [];
  if (reads(condition, 1, '.')) condition = condition.slice(2);
  let names: Token[][] = [[]];
  if (nameOf(condition[0]) === 'name' && split(tokens, 'from').length === 1) {
    if (reads(condition, 1, '=')) names = [condition.slice(2)];
    if (reads(condition, 1, 'in')) names = split(unwrap(condition.slice(2)) ?? [], ',');
  }
  const value = textOperand(split(split(tokens, 'where')[0]!, '=')[1] ?? [], context);
  for (const name of names) {
    assign({ name: textOperand(name, context), toDefault: false, local: false, value }, context);
  }
}
