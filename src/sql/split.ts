// Cuts SQL from the configuration into statements, for those that cannot share a transaction.

import type { ByteString } from '../base/bytes.js';
import { UTF8 } from './encoding.js';
import { Lexer } from './lexer.js';
import { Kind, nesting, type Lexeme } from './token.js';

/** A semicolon in a literal, a comment or parentheses ends nothing. Empty statements are left out. */
export function splitStatements(sql: ByteString): ByteString[] {
  const statements: ByteString[] = [];
  let start = 0;
  let depth = 0;
  let empty = true;
  const token = ({ kind, end }: Lexeme): void => {
    depth += nesting(kind);
    if (kind !== Kind.Semicolon || depth > 0) {
      empty = false;
      return;
    }
    if (!empty) statements.push(sql.slice(start, end));
    start = end;
    empty = true;
  };
  const lexer = new Lexer({ wanted: 0, token });
  lexer.begin(UTF8, true);
  lexer.feed(Buffer.from(sql, 'latin1'), 0, sql.length);
  lexer.finish();
  if (!empty) statements.push(sql.slice(start));
  return statements;
}
