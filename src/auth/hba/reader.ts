// Reads an HBA or ident file as PostgreSQL does. `readEntries` follows includes and `@file` lists, and
// `splitFields` turns one line into its tokens.

import { readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { decodeText, linesOf } from '../../base/text-file.js';
import { MAX_BAD_LINES, type Place, type Problem } from '../../config/error.js';

/** A word of an HBA or ident file. Quoting turns a keyword into a name. */
export interface HbaToken {
  readonly text: string;
  readonly quoted: boolean;
}

/** Tokens that commas join. Never empty. */
export type HbaField = readonly HbaToken[];

/** What is wrong with one line. Whoever reads the file adds its name and the line's number. */
export class LineError extends Error {}

/** Word processors and web pages bring these, and they look like what was meant. */
const LOOKALIKE = /[\u00a0\u2000-\u200b\u2018-\u201f\u2028\u2029\u202f\u3000\ufeff]/;

export function isKeyword(token: HbaToken, keyword: string): boolean {
  return !token.quoted && token.text === keyword;
}

export function single(field: HbaField | undefined, what: string): HbaToken {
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

export function splitFields(line: string): HbaField[] {
  const fields: HbaToken[][] = [];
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

const MAX_INCLUDE_DEPTH = 10;
/** Both count a file again each time that it is included. */
const MAX_TOTAL_BYTES = 16 << 20;
const MAX_FILES = 100_000;

type Visit = (fields: HbaField[], place: Place) => void;

/** Ends all reading: otherwise a file that includes itself twice is read a thousand times. */
class BoundExceeded extends LineError {}

/**
 * Visits each entry of an HBA or ident file, with includes and `@file` lists expanded. A line that
 * cannot be read, or for which `visit` throws a LineError, becomes a problem, and reading goes on.
 */
export function readEntries(file: string, visit: Visit): Problem[] {
  const reader = new EntryReader();
  try {
    reader.read(file, 0, visit);
  } catch (error) {
    if (!(error instanceof LineError)) throw error;
    reader.problems.push({ file, ...reader.place, message: error.message });
  }
  return reader.problems;
}

class EntryReader {
  readonly problems: Problem[] = [];
  place: Place | undefined;
  private bytes = 0;
  private files = 0;

  read(file: string, depth: number, visit: Visit): void {
    if (depth > MAX_INCLUDE_DEPTH) {
      throw new BoundExceeded(`files are nested more than ${MAX_INCLUDE_DEPTH} deep`);
    }
    for (const { number, text } of logicalLines(this.textOf(file))) {
      const place = (this.place = { file, line: number });
      try {
        const fields = splitFields(text).map((field) => this.expand(field, file, depth));
        const included = this.includedBy(fields, file);
        if (included) for (const each of included) this.read(each, depth + 1, visit);
        else if (fields.length > 0) visit(fields, place);
      } catch (error) {
        if (!(error instanceof LineError) || error instanceof BoundExceeded) throw error;
        if (this.problems.length + 1 === MAX_BAD_LINES) throw new BoundExceeded(error.message);
        this.problems.push({ ...place, message: error.message });
      }
    }
  }

  private expand(field: HbaField, from: string, depth: number): HbaField {
    const tokens: HbaToken[] = [];
    for (const token of field) {
      if (token.quoted || !/^@./s.test(token.text)) {
        tokens.push(token);
        continue;
      }
      this.read(resolve(dirname(from), token.text.slice(1)), depth + 1, (fields) => {
        for (const listed of fields.flat()) tokens.push(listed);
      });
    }
    // PostgreSQL drops such a field, and the later ones move up into its place.
    if (tokens.length === 0) throw new LineError(`${field[0]!.text} lists no names`);
    return tokens;
  }

  private includedBy(fields: HbaField[], from: string): string[] | undefined {
    const [directive, name] = fields.length === 2 ? fields.flat() : [];
    if (!name || !/^include(_if_exists|_dir)?$/.test(directive!.text)) return undefined;
    if (fields.flat().length > 2) throw new LineError('an include takes one name');
    const path = resolve(dirname(from), name.text);
    if (directive!.text === 'include') return [path];
    return reading(path, () => {
      if (directive!.text === 'include_if_exists') {
        return statSync(path, { throwIfNoEntry: false }) ? [path] : [];
      }
      return readdirSync(path)
        .filter((entry) => /^[^.].*\.conf$/s.test(entry))
        .sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
        .map((entry) => join(path, entry))
        .filter((entry) => !statSync(entry).isDirectory());
    });
  }

  private textOf(file: string): string {
    const stats = reading(file, () => statSync(file));
    if (!stats.isFile()) throw new LineError(`cannot read ${file}: it is not a file`);
    this.bytes += stats.size;
    if (this.bytes > MAX_TOTAL_BYTES || ++this.files > MAX_FILES) {
      throw new BoundExceeded(
        `with its includes, the file exceeds ${MAX_TOTAL_BYTES >> 20} MiB or ${MAX_FILES} files`,
      );
    }
    return decodeText(reading(file, () => readFileSync(file)));
  }
}

function reading<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new LineError(`cannot read ${path}: ${messageOf(error)}`);
  }
}
