// What the scanner knows of PL/pgSQL: where the commands of a block start, and what is constant in the
// text of an EXECUTE. `readDo` and `readDynamicExecute` have such a body scanned as part of its text.

import type { ByteString } from '../base/bytes.js';
import { StateFlag } from './findings.js';
import type { Keyword } from './keywords.js';
import { HOLE, type ScanContext } from './report.js';
import { argumentsOf, inOrder, Kind, reads, split, unwrap, type Token } from './token.js';

const FORMAT_SPECIFIER = /%(?:%|[\d$*-]*[sIL])/g;

/** Takes the tokens behind DO. */
export function readDo(tokens: readonly Token[], context: ScanContext): void {
  context.report.mark(StateFlag.Procedure);
  const clause = tokens.findIndex((_, at) => reads(tokens, at, 'language'));
  const language = clause < 0 ? 'plpgsql' : tokens[clause + 1]?.text;
  const body = tokens[clause === 0 ? 2 : 0];
  if (body?.kind !== Kind.String) return;
  if (language !== 'plpgsql' || body.text === undefined) context.report.mark(StateFlag.Opaque);
  else context.scanNested(body.text, 'block');
}

function literalOf(tokens: readonly Token[] | undefined): ByteString | undefined {
  return tokens?.length === 1 && tokens[0]!.kind === Kind.String ? tokens[0]!.text : undefined;
}

/** Scans what is constant of an expression's text. A computed part may be any SQL, or name any table. */
function readDynamicSql(expression: readonly Token[], context: ScanContext): void {
  const hole = (): string => {
    context.report.mark(StateFlag.Opaque);
    return ` ${HOLE} `;
  };
  const pieces = split(unwrap(expression) ?? expression, '|', '|').map((piece) => {
    const format = literalOf(argumentsOf(piece, 'format')?.[0]);
    const filled = format?.replace(FORMAT_SPECIFIER, (found) => (found === '%%' ? '%' : hole()));
    return literalOf(piece) ?? filled ?? hole();
  });
  context.scanNested(pieces.join(''), 'dynamic');
}

/** For a function that runs its first argument. */
export function readQueryArgument(
  given: readonly (readonly Token[])[],
  context: ScanContext,
): void {
  context.report.mark(StateFlag.Procedure);
  readDynamicSql(inOrder(given, ['query'])[0] ?? [], context);
}

/** For a function that runs a query in its other arguments, or reads tables that they name. */
export function readHiddenQuery(_: unknown, { report }: ScanContext): void {
  report.mark(StateFlag.Opaque);
}

/** Takes the tokens behind PL/pgSQL's EXECUTE. */
export function readDynamicExecute(tokens: readonly Token[], context: ScanContext): void {
  readDynamicSql(split(split(tokens, 'into')[0]!, 'using')[0]!, context);
}

/** Follows the structure of a PL/pgSQL block just far enough to tell where commands start. */
export class BlockStructure {
  /** Between DECLARE and BEGIN, where the first word is a variable's name. */
  declaring = false;
  private framingLeft = 0;

  /** Takes a token where a command could start, and says if it is only a part of the structure. */
  skips(kind: number, keyword: Keyword): boolean {
    if (this.framingLeft > 0) this.framingLeft--;
    // <<label>>
    else if (kind === Kind.Less) this.framingLeft = 4;
    // #variable_conflict use_column
    else if (kind === Kind.Hash) this.framingLeft = 2;
    else if (keyword === 'declare' || keyword === 'begin') this.declaring = keyword === 'declare';
    else return !this.declaring && (keyword === 'else' || keyword === 'loop');
    return true;
  }
}

/** Whether this keyword, outside parentheses, ends the heading that `command` started. */
export function endsHeading(command: Keyword, keyword: Keyword): boolean {
  if (keyword === 'loop') return command === 'for' || command === 'foreach' || command === 'while';
  return keyword === 'then' && CONDITIONS.includes(command);
}

const CONDITIONS: readonly Keyword[] = ['if', 'elsif', 'elseif', 'case', 'when', 'exception'];

/** Whether an EXECUTE behind `previous`, in the middle of `command`, runs dynamic SQL. */
export function introducesDynamicQuery(command: Keyword, previous: Keyword): boolean {
  return (
    (command === 'for' && previous === 'in') ||
    (command === 'open' && previous === 'for') ||
    (command === 'return' && previous === 'query')
  );
}
