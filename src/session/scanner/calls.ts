import { toByteString } from '../../base/bytes.js';
import { readSetConfig } from './assignments.js';
import type { Context } from './context.js';
import { clipName, foldCase, UTF8 } from './encoding.js';
import { Mark } from './findings.js';
import { hashOf, type Keyword } from './keywords.js';
import { textOperand } from './operands.js';
import { argumentsOf, keep, Kind, type Lexeme, type Token } from './token.js';

const MAX_CALL_NESTING = 64;
const MAX_ARGUMENTS = 4;
/** A longer argument counts as computed. */
const MAX_ARGUMENT_TOKENS = 48;

const CALL_MARKS: ReadonlyMap<Keyword, number> = new Map([
  ['pg_advisory_lock', Mark.AdvisoryLock],
  ['pg_advisory_lock_shared', Mark.AdvisoryLock],
  ['pg_try_advisory_lock', Mark.AdvisoryLock],
  ['pg_try_advisory_lock_shared', Mark.AdvisoryLock],
  ['pg_advisory_unlock', Mark.AdvisoryUnlock],
  ['pg_advisory_unlock_shared', Mark.AdvisoryUnlock],
  ['pg_advisory_unlock_all', Mark.AdvisoryUnlock],
  ['pg_notify', Mark.Notify],
  ['setseed', Mark.RandomSeed],
]);

/** The marks that a call of this function earns whatever its arguments. */
export function marksOfCall(name: Keyword): number {
  return CALL_MARKS.get(name) ?? 0;
}

export const UNQUALIFIED = -1;

/** By the hash of each function's name, the hashes of its schemas. A collision is a false mark. */
type FunctionIndex = ReadonlyMap<number, readonly number[]>;
const indexes = new WeakMap<readonly string[], FunctionIndex>();

function indexOf(functions: readonly string[]): FunctionIndex {
  const index = new Map<number, number[]>();
  for (const entry of functions) {
    const parts = toByteString(entry).match(/"(?:[^"]|"")+"|[^." ]+/g) ?? [];
    // An unquoted entry matches both as SQL would fold it and as the catalog spells it.
    const [names = [], schemas = [UNQUALIFIED]] = parts.reverse().map((part) => {
      const quoted = part.startsWith('"');
      const spellings = quoted
        ? [part.slice(1, -1).replaceAll('""', '"')]
        : [part, foldCase(part, UTF8)];
      return spellings.map((spelling) => hashOf(clipName(spelling, UTF8)));
    });
    for (const name of names) index.set(name, [...(index.get(name) ?? []), ...schemas]);
  }
  indexes.set(functions, index);
  return index;
}

/** A call without a schema matches an entry with one, since the search path is not known. */
export function isStateful(functions: readonly string[], schema: number, name: number): boolean {
  if (functions.length === 0) return false;
  const schemas = (indexes.get(functions) ?? indexOf(functions)).get(name);
  if (schemas === undefined) return false;
  return schema === UNQUALIFIED || schemas.includes(UNQUALIFIED) || schemas.includes(schema);
}

interface OpenCall {
  readonly name: 'set_config' | 'currval';
  /** The nesting of parentheses between its own. */
  readonly depth: number;
  readonly given: Token[][];
}

/** Gathers the arguments of the calls whose effect depends on them. */
export class OpenCalls {
  private readonly stack: OpenCall[] = [];

  constructor(private readonly context: Context) {}

  get any(): boolean {
    return this.stack.length > 0;
  }

  clear(): void {
    if (this.any) this.stack.length = 0;
  }

  open(name: OpenCall['name'], depth: number): void {
    if (this.stack.length === MAX_CALL_NESTING) this.context.report.mark(Mark.Untraceable);
    else this.stack.push({ name, depth, given: [[]] });
  }

  /** `depth` is the nesting behind the token. */
  token(lexeme: Lexeme, depth: number): void {
    const call = this.stack.at(-1)!;
    const argument = call.given.at(-1)!;
    if (depth < call.depth) {
      this.stack.pop();
      this.close(call);
    } else if (lexeme.kind === Kind.Comma && depth === call.depth) {
      if (call.given.length < MAX_ARGUMENTS) call.given.push([]);
    } else if (argument.length < MAX_ARGUMENT_TOKENS) {
      argument.push(keep(lexeme, this.context.charset));
    }
  }

  private close(call: OpenCall): void {
    const { context } = this;
    const given = call.given.map((tokens) => (tokens.length < MAX_ARGUMENT_TOKENS ? tokens : []));
    if (call.name === 'set_config') return readSetConfig(given, context);
    const sequence = given[0]!;
    const uncast = sequence.at(-1)?.text === 'regclass' ? sequence.slice(0, -3) : sequence;
    const parts = argumentsOf(uncast, 'pg_get_serial_sequence') ?? [sequence];
    const operands = parts.map((tokens) => textOperand(tokens, context));
    const known = operands.every((operand) => operand !== undefined);
    context.report.add({ kind: 'currval', operands: known ? operands : [] });
  }
}
