import { Refusal } from '../base/refusal.js';

export interface Token {
  /** `word` is bare, `name` was in double quotes and `string` in single quotes. */
  readonly kind: 'word' | 'name' | 'string' | 'equals';
  readonly text: string;
}

const SPACE_OR_LINE_COMMENT = /\s+|--[^\r\n]*/y;
const WORD = /[^\s;='"]+/y;

/** Splits a text into its non-empty statements. A bare word keeps its case, as in PgBouncer. */
export function tokenize(text: string): Token[][] {
  const statements: Token[][] = [[]];
  let at = 0;
  const take = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0];
    at += found?.length ?? 0;
    return found;
  };

  while (at < text.length) {
    if (take(SPACE_OR_LINE_COMMENT) !== undefined) continue;
    const tokens = statements.at(-1)!;
    const first = text[at]!;
    if (text.startsWith('/*', at)) {
      at = text.indexOf('*/', at + 2) + 2;
      if (at < 2) throw syntaxError('unterminated /* comment');
    } else if (first === '"' || first === "'") {
      const end = closingQuote(text, at);
      const content = text.slice(at + 1, end).replaceAll(first + first, first);
      tokens.push({ kind: first === '"' ? 'name' : 'string', text: content });
      at = end + 1;
    } else if (first === ';') {
      statements.push([]);
      at++;
    } else if (first === '=') {
      tokens.push({ kind: 'equals', text: first });
      at++;
    } else {
      tokens.push({ kind: 'word', text: take(WORD)! });
    }
  }
  return statements.filter((tokens) => tokens.length > 0);
}

function closingQuote(text: string, opening: number): number {
  const quote = text[opening]!;
  let at = text.indexOf(quote, opening + 1);
  while (at >= 0 && text[at + 1] === quote) at = text.indexOf(quote, at + 2);
  if (at < 0) throw syntaxError(`unterminated ${quote} quote`);
  return at;
}

export function syntaxError(message: string, hint = 'SHOW HELP lists the commands.'): Refusal {
  return new Refusal('42601', message, { hint });
}
