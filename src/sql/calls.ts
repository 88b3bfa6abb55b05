// The functions of PostgreSQL and its contrib modules that touch the session, and `Calls`, which notices
// them in a stream of tokens. What a database's own routines do is known to `catalog/`.

import { readCurrentSetting, readSetConfig, readWrappedSetting } from './assignments.js';
import { StateFlag } from './findings.js';
import type { Keyword } from './keywords.js';
import { ANY_PARAMETER_TYPE } from './mentions.js';
import { isStateful, UNQUALIFIED, type Trail } from './names.js';
import { booleanOperand, textOperand } from './operands.js';
import { readHiddenQuery, readQueryArgument } from './plpgsql.js';
import type { ScanContext } from './report.js';
import { readSignal } from './signals.js';
import { argumentsOf, inOrder, keep, Kind, type Lexeme, type Token } from './token.js';

const FLAGS: ReadonlyMap<Keyword, number> = new Map([
  ['pg_advisory_lock', StateFlag.AdvisoryLock],
  ['pg_advisory_lock_shared', StateFlag.AdvisoryLock],
  ['pg_try_advisory_lock', StateFlag.AdvisoryLock],
  ['pg_try_advisory_lock_shared', StateFlag.AdvisoryLock],
  ['pg_advisory_unlock', StateFlag.AdvisoryUnlock],
  ['pg_advisory_unlock_shared', StateFlag.AdvisoryUnlock],
  ['pg_advisory_unlock_all', StateFlag.AdvisoryUnlock],
  ['pg_notify', StateFlag.Notify],
  ['setseed', StateFlag.RandomSeed],
  ['dblink_connect', StateFlag.BackendState],
  ['dblink_connect_u', StateFlag.BackendState],
  ['pg_backup_start', StateFlag.BackendState],
  ['pg_start_backup', StateFlag.BackendState],
  ['pg_replication_origin_session_setup', StateFlag.BackendState],
]);

/** Reads the tokens of each argument. An argument that is too long is given as empty. */
export type ArgumentsReader = (given: readonly (readonly Token[])[], context: ScanContext) => void;

// prettier-ignore
const XML_EXPORTS: readonly Keyword[] = [
  'table_to_xml', 'table_to_xml_and_xmlschema', 'schema_to_xml', 'schema_to_xml_and_xmlschema',
  'database_to_xml', 'database_to_xml_and_xmlschema',
];

// prettier-ignore
const INPUT_FUNCTIONS: readonly Keyword[] = [
  'pg_input_is_valid', 'pg_input_error_info',
  'domain_in', 'record_in', 'array_in', 'range_in', 'multirange_in',
];

const READERS: ReadonlyMap<Keyword, ArgumentsReader> = new Map([
  ['set_config', readSetConfig],
  ['current_setting', readCurrentSetting],
  ['nextval', noteDraw],
  ['setval', noteDraw],
  ['currval', readCurrval],
  ['pg_cancel_backend', (given, context) => readSignal(false, given, context)],
  ['pg_terminate_backend', (given, context) => readSignal(true, given, context)],
  ['lastval', (_, { report }) => report.add({ kind: 'lastval' })],
  [
    'set_limit',
    (_, { report }) => report.add({ kind: 'set', name: 'pg_trgm.similarity_threshold' }),
  ],
  ['isn_weak', readWeakMode],
  ['query_to_xml', readQueryArgument],
  ['query_to_xml_and_xmlschema', readQueryArgument],
  ['ts_stat', readQueryArgument],
  // Only `ts_rewrite(query, 'SELECT ...')` runs a query.
  ['ts_rewrite', (given, context) => given.length === 2 && readHiddenQuery(given, context)],
  ...XML_EXPORTS.map((name) => [name, readHiddenQuery] as const),
  ...INPUT_FUNCTIONS.map((name) => [name, noteAnyType] as const),
  ['pg_create_physical_replication_slot', readSlot],
  ['pg_create_logical_replication_slot', readSlot],
  ['pg_copy_physical_replication_slot', readSlot],
  ['pg_copy_logical_replication_slot', readSlot],
]);

/** The flags that a call of this function earns whatever its arguments. */
function flagsOfCall(name: Keyword): number {
  return FLAGS.get(name) ?? 0;
}

function readerOfCall(name: Keyword): ArgumentsReader | undefined {
  return READERS.get(name);
}

function noteDraw(_: unknown, { report }: ScanContext): void {
  report.noteWrite();
}

/** An input function is given its type as a value, so it may run the checks of any domain. */
function noteAnyType(_: unknown, { report }: ScanContext): void {
  report.mention(ANY_PARAMETER_TYPE);
}

function readCurrval([sequence = []]: readonly (readonly Token[])[], context: ScanContext): void {
  const uncast = sequence.at(-1)?.text === 'regclass' ? sequence.slice(0, -3) : sequence;
  const parts = argumentsOf(uncast, 'pg_get_serial_sequence') ?? [sequence];
  const operands = parts.map((tokens) => textOperand(tokens, context));
  const known = operands.every((operand) => operand !== undefined);
  context.report.add({ kind: 'currval', operands: known ? operands : [] });
}

/** `isn_weak(true)` is labelled immutable, and sets a variable of its library. */
function readWeakMode([mode = []]: readonly (readonly Token[])[], { report }: ScanContext): void {
  if (mode.length > 0) report.mark(StateFlag.BackendState);
}

/** A temporary slot belongs to its backend, which drops it at any error. */
function readSlot(given: readonly (readonly Token[])[], context: ScanContext): void {
  const temporary = inOrder(given, ['', '', 'temporary'])[2];
  if (temporary && booleanOperand(temporary, context) !== false) {
    context.report.mark(StateFlag.BackendState);
  }
}

const MAX_CALL_NESTING = 64;
const MAX_ARGUMENTS = 8;
/** A longer argument counts as computed. */
const MAX_ARGUMENT_TOKENS = 48;

interface OpenCall {
  readonly reader: ArgumentsReader;
  /** The nesting of parentheses at the call's arguments. */
  readonly depth: number;
  readonly given: Token[][];
}

/** Notices function calls, and gathers the arguments of those whose effect depends on them. */
export class Calls {
  private statefulFunctions: readonly string[] = [];
  private readonly stack: OpenCall[] = [];
  /** Where the parenthesis of the last NULLIF or COALESCE ends. */
  private wrapperEnd = -1;

  constructor(
    private readonly context: ScanContext,
    private readonly trail: Trail,
  ) {}

  get gathering(): boolean {
    return this.stack.length > 0;
  }

  begin(statefulFunctions: readonly string[]): void {
    this.statefulFunctions = statefulFunctions;
  }

  clear(): void {
    if (this.gathering) this.stack.length = 0;
    this.wrapperEnd = -1;
  }

  /** At the parenthesis behind a name. `depth` is the nesting inside it. */
  open(depth: number, end: number): void {
    const { report } = this.context;
    const { trail } = this;
    if (isStateful(this.statefulFunctions, trail.schemaHash, trail.nameHash)) {
      report.mark(StateFlag.StatefulFunction);
    }
    if (trail.name === '') return;
    report.mark(flagsOfCall(trail.name));
    if (trail.keyword === 'nullif' || trail.keyword === 'coalesce') this.wrapperEnd = end;
    const reader = readerOfCall(trail.name);
    if (!reader) return;
    if (this.stack.length >= MAX_CALL_NESTING) report.mark(StateFlag.Untraceable);
    else if (trail.name === 'current_setting' && trail.endBeforeName === this.wrapperEnd)
      this.openWrapped(depth);
    else this.stack.push({ reader, depth, given: [[]] });
  }

  /** `nullif(current_setting(`. The wrapper's arguments are gathered only now, since most wrap no such call. */
  private openWrapped(depth: number): void {
    let inner: readonly (readonly Token[])[] = [];
    const reader: ArgumentsReader = (given, context) => readWrappedSetting(given, inner, context);
    this.stack.push(
      { reader, depth: depth - 1, given: [[]] },
      { reader: (given) => void (inner = given), depth, given: [[]] },
    );
  }

  /** At a name behind a dot: `value.f` is another way to write `f(value)`. */
  select({ spelling, hash }: Lexeme): void {
    const { trail, context } = this;
    // `(1).log_in` is a call, but `t.log_in` is far more likely a column with the function's name.
    if (trail.behindExpression && isStateful(this.statefulFunctions, UNQUALIFIED, hash)) {
      context.report.mark(StateFlag.StatefulFunction);
    }
    if (spelling === '' || trail.behindCatalog) return;
    context.report.mark(flagsOfCall(spelling));
    if (spelling === 'current_setting') readCurrentSetting([], context);
    if (spelling === 'currval') context.report.add({ kind: 'currval', operands: [] });
  }

  /** Takes each token while `gathering`. `depth` is the nesting behind the token. */
  token(lexeme: Lexeme, depth: number): void {
    const call = this.stack.at(-1)!;
    const argument = call.given.at(-1)!;
    if (depth < call.depth) {
      this.stack.pop();
      const given = call.given.map((tokens) => (tokens.length < MAX_ARGUMENT_TOKENS ? tokens : []));
      call.reader(given, this.context);
      // The enclosing call was given the opening parenthesis, so it needs the closing one too.
      if (this.gathering) this.token(lexeme, depth);
    } else if (lexeme.kind === Kind.Comma && depth === call.depth) {
      if (call.given.length < MAX_ARGUMENTS) call.given.push([]);
    } else if (argument.length < MAX_ARGUMENT_TOKENS) {
      argument.push(keep(lexeme, this.context.charset));
    }
  }
}
