// Reads the argument of a call as a constant or a parameter, through parentheses and casts that leave its
// value alone: `('app.tenant')::text`. Any other expression counts as computed.

import type { Operand } from './findings.js';
import type { ScanContext } from './report.js';
import { argumentsOf, Kind, nameOf, split, syntax, unwrap, type Token } from './token.js';

/** The types to which a cast leaves the value as it is. */
const TEXT_TYPES = /^(pg_catalog \. )?(text|varchar|character varying|regclass|unknown)$/;
const BOOLEAN_TYPES = /^(pg_catalog \. )?(bool|boolean|text)$/;
const INTEGER_TYPES = /^(pg_catalog \. )?(int|integer|int4|bigint|int8|numeric|text)$/;
export const TRUE = /^\s*(t|tr|tru|true|y|ye|yes|on|1)\s*$/i;
const FALSE = /^\s*(f|fa|fal|fals|false|n|no|of|off|0)\s*$/i;

/** The one token that is left of an expression without its parentheses and harmless casts. */
function core(tokens: readonly Token[], types: RegExp): Token | undefined {
  if (tokens.length <= 1) return tokens[0];
  const harmless = (type: readonly Token[]): boolean =>
    types.test(type.map((token) => nameOf(token) ?? syntax(token)).join(' '));
  const inside = unwrap(tokens);
  if (inside) return core(inside, types);
  const cast = argumentsOf(tokens, 'cast');
  const [value, ...casts] = cast ? split(cast[0]!, 'as') : split(tokens, ':', ':');
  if (casts.length > 0) return casts.every(harmless) ? core(value!, types) : undefined;
  const last = tokens.at(-1)!;
  return last.kind === Kind.String && harmless(tokens.slice(0, -1)) ? last : undefined;
}

function parameterOf(
  token: Token | undefined,
  context: Pick<ScanContext, 'bindsParameters'>,
): number | undefined {
  return token?.kind === Kind.Parameter && context.bindsParameters ? Number(token.text) : undefined;
}

/** Undefined if the expression is computed. */
export function textOperand(tokens: readonly Token[], context: ScanContext): Operand | undefined {
  const token = core(tokens, TEXT_TYPES);
  return token?.kind === Kind.String ? token.text : parameterOf(token, context);
}

/** A constant as it is written, the number of a parameter, or undefined if the expression is computed. */
export function integerOperand(
  tokens: readonly Token[],
  context: Pick<ScanContext, 'bindsParameters'>,
): Operand | undefined {
  const token = core(tokens, INTEGER_TYPES);
  const isConstant = token?.kind === Kind.Number || token?.kind === Kind.String;
  return isConstant ? token.text : parameterOf(token, context);
}

/** A constant, the number of a parameter, or undefined if the expression is computed. */
export function booleanOperand(
  tokens: readonly Token[],
  context: ScanContext,
): boolean | number | undefined {
  const inside = unwrap(tokens);
  if (inside) return booleanOperand(inside, context);
  if (syntax(tokens[0]) === 'not') {
    const negated = booleanOperand(tokens.slice(1), context);
    return typeof negated === 'boolean' ? !negated : undefined;
  }
  const token = core(tokens, BOOLEAN_TYPES);
  if (token?.kind === Kind.Number) return Number(token.text) !== 0;
  if (token?.kind === Kind.String || /^(true|false)$/.test(syntax(token))) {
    const text = token?.text ?? '';
    if (TRUE.test(text)) return true;
    if (FALSE.test(text)) return false;
  }
  return parameterOf(token, context);
}

export function isNull(tokens: readonly Token[]): boolean {
  return syntax(core(tokens, TEXT_TYPES)) === 'null';
}
