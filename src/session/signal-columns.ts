/*
 * Finds the result column of each call that signals a client. The server does not know a client's id
 * and answers false, which the relay corrects in that column. Only a text that has such a call is read
 * this second time, so the scanner need not count the columns of every SELECT.
 */
import { charsetOf } from '../sql/encoding.js';
import type { Dialect, Effect, Operand } from '../sql/findings.js';
import { Lexer } from '../sql/lexer.js';
import { signalTarget } from '../sql/signals.js';
import {
  argumentsOf,
  keep,
  Kind,
  MAX_LITERAL_BYTES,
  nameOf,
  nesting,
  reads,
  split,
  syntax,
  type Token,
} from '../sql/token.js';

const MAX_TEXT_BYTES = 64 << 10;
const AFTER_COLUMNS = /^(from|into|where|group|having|window|order|limit|offset|fetch|for)$/;
const SET_OPERATORS = /^(union|intersect|except)$/;

interface Call {
  readonly terminates: boolean;
  readonly target: Operand | undefined;
}

export function withSignalColumns(
  effects: readonly Effect[],
  dialect: Dialect,
  text: Buffer,
): readonly Effect[] {
  if (text.length > MAX_TEXT_BYTES) return effects;
  const statements = split(tokensOf(dialect, text), ';').filter((tokens) => tokens.length > 0);
  const unclaimed = statements.map(callsByColumn);
  return effects.map((effect) => {
    if (effect.kind !== 'signal' || effect.nested) return effect;
    const calls = unclaimed[effect.statement] ?? [];
    const column = calls.findIndex(
      (call) => call?.terminates === effect.terminates && call.target === effect.target,
    );
    if (column < 0) return effect;
    calls[column] = undefined;
    return { ...effect, column };
  });
}

function tokensOf({ encoding, standardStrings }: Dialect, text: Buffer): Token[] {
  const charset = charsetOf(encoding);
  const tokens: Token[] = [];
  const lexer = new Lexer({
    wanted: MAX_LITERAL_BYTES,
    token: (lexeme) => void tokens.push(keep(lexeme, charset)),
  });
  lexer.begin(charset, standardStrings);
  lexer.feed(text, 0, text.length);
  lexer.finish();
  return tokens;
}

function callsByColumn(statement: readonly Token[]): (Call | undefined)[] {
  if (reads(statement, 0, 'select', '*', 'from')) return [callOf(statement.slice(3))];
  if (!reads(statement, 0, 'select') || indexOutside(statement, SET_OPERATORS) >= 0) return [];
  const end = indexOutside(statement, AFTER_COLUMNS);
  const items = split(statement.slice(1, end < 0 ? undefined : end), ',');
  const star = items.findIndex((item) => syntax(item.at(-1)) === '*');
  return items.slice(0, star < 0 ? undefined : star).map(callOf);
}

function indexOutside(tokens: readonly Token[], keywords: RegExp): number {
  let depth = 0;
  return tokens.findIndex(
    (token) => (depth += nesting(token.kind)) === 0 && keywords.test(syntax(token)),
  );
}

/** For tokens that are one call, with or without an alias. */
function callOf(tokens: readonly Token[]): Call | undefined {
  const end = tokens.findLastIndex(({ kind }) => kind === Kind.Close) + 1;
  const alias = tokens.slice(reads(tokens, end, 'as') ? end + 1 : end);
  if (alias.length > 1 || alias.some((token) => nameOf(token) === undefined)) return undefined;
  if (/^(isnull|notnull)$/.test(syntax(tokens[end]))) return undefined;
  const call = tokens.slice(0, end);
  const terminated = argumentsOf(call, 'pg_terminate_backend');
  const given = terminated ?? argumentsOf(call, 'pg_cancel_backend');
  const target = given && signalTarget(given, { bindsParameters: true });
  return given && { terminates: terminated !== undefined, target };
}
