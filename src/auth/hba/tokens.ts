import { linesOf } from '../../base/text-file.js';

/** A word of an HBA or ident file. Quoting turns a keyword into a name. */
export interface Token {
  readonly text: string;
  readonly quoted: boolean;
}

/** Tokens that commas join. Never empty. */
export type Field = readonly Token[];

/** What is wrong with one line. Whoever reads the file adds its name and the line's number. */
export class LineError extends Error {}

/** Word processors and web pages bring these, and they look like what was meant. */
const LOOKALIKE = /[\u00a0\u2000-\u200b\u2018-\u201f\u2028\u2029\u202f\u3000\ufeff]/;

export function isKeyword(token: Token, keyword: string): boolean {
  return !token.quoted && token.text === keyword;
}

export function single(field: Field | undefined, what: string): Token {
  if (!field) throw new LineError(`the line ends before the ${what}`);
  if (field.length > 1) throw new LineError(`the ${what} cannot be a list`);
  return field[0]!;
}

/** Joins each line that ends in a backslash to the next, even inside quotes and comments. */
export function* logicalLines(text: string): Generator<{ number: number; text: string }> {
  let read = 0;
  let number = 1;
  let joined = '';
  for (const line of linesOf(text)) {
    read++;
    if (line.endsWith('\\')) {
      joined += line.slice(0, -1);
      continue;
    }
    yield { number, text: joined + line };
    number = read + 1;
    joined = '';
  }
  if (joined !== '') yield { number, text: joined };
}

export function splitFields(line: string): Field[] {
  const fields: Token[][] = [];
  let continuesList = false;
  let at = 0;
  for (;;) {
    while (at < line.length && ' \t,'.includes(line[at]!)) at++;
    if (at === line.length || line[at] === '#') return fields;

    const quoted = line[at] === '"';
    let text = '';
    while (at < line.length && !' \t,#'.includes(line[at]!)) {
      if (line[at] !== '"') {
        if (LOOKALIKE.test(line[at]!)) throw lookalike(line[at]!);
        text += line[at++];
        continue;
      }
      const close = line.indexOf('"', at + 1);
      if (close < 0) throw new LineError('a quote is not closed');
      text += line.slice(at + 1, close);
      at = close + 1;
      if (line[at] === '"') text += '"';
    }
    if (text.includes('\0') || text.includes('\ufffd')) {
      throw new LineError('the line is not UTF-8 text; save the file as UTF-8');
    }
    if (text === '') throw new LineError('a quoted name is empty');

    if (continuesList) fields.at(-1)!.push({ text, quoted });
    else fields.push([{ text, quoted }]);
    continuesList = line[at] === ',';
  }
}

function lookalike(character: string): LineError {
  const code = character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  return new LineError(
    `U+${code} only looks like a space or a quote; retype it, or quote the name that holds it`,
  );
}
