// `readIni` parses pgbouncer.ini and the files that it includes, keeping the place of each
// assignment.

import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileFailure, linesOf, readTextFile } from '../base/text-file.js';
import { ConfigError, MAX_BAD_LINES, type Place, type Problem } from '../config/error.js';

const MAX_INCLUDE_DEPTH = 10;
/** Both limits count a file again each time that it is included. */
const MAX_TOTAL_BYTES = 16 << 20;
const MAX_FILES = 10_000;

export interface Assignment extends Place {
  readonly name: string;
  readonly value: string;
}

export type Assignments = ReadonlyMap<string, Assignment>;

/** A line of [databases], [users] or [peers]. */
export interface IniEntry extends Place {
  readonly name: string;
  readonly parameters: Assignments;
}

/** Where a name is given twice, the later one stands. */
export interface Ini {
  readonly file: string;
  readonly pgbouncer: Map<string, Assignment>;
  readonly databases: Map<string, IniEntry>;
  readonly users: Map<string, IniEntry>;
  readonly peers: Map<string, IniEntry>;
}

const SECTIONS = ['pgbouncer', 'databases', 'users', 'peers'] as const;

export function readIni(
  file: string,
  read = (path: string): string => readTextFile(path, MAX_TOTAL_BYTES),
): Ini {
  const reader = new IniReader(file, read);
  reader.include(file, { file }, 0);
  if (reader.problems.length > 0) throw new ConfigError(reader.problems);
  const { ini } = reader;
  if (SECTIONS.every((section) => ini[section].size === 0)) {
    throw new ConfigError([{ file, message: 'it holds no settings' }]);
  }
  return ini;
}

/**
 * PgBouncer takes a relative path from its working directory, which the file does not record.
 * The ini's own directory is the usual one, so it is tried first.
 */
export function locate(path: string, iniFile: string): string {
  const beside = resolve(dirname(iniFile), path);
  return !existsSync(beside) && existsSync(path) ? resolve(path) : beside;
}

class IniReader {
  readonly ini: Ini;
  readonly problems: Problem[] = [];
  /** The section carries on into an included file, and out of it again. */
  private section: (typeof SECTIONS)[number] | 'unknown' | undefined;
  private bytes = 0;
  private files = 0;

  constructor(
    file: string,
    private readonly read: (path: string) => string,
  ) {
    this.ini = {
      file,
      pgbouncer: new Map(),
      databases: new Map(),
      users: new Map(),
      peers: new Map(),
    };
  }

  include(file: string, from: Partial<Place>, depth: number): void {
    let text;
    try {
      text = this.read(file);
    } catch (error) {
      const message = `cannot read ${depth === 0 ? 'it' : file}: ${fileFailure(error)}`;
      this.problems.push({ ...from, message });
      return;
    }
    this.bytes += text.length;
    if (depth > MAX_INCLUDE_DEPTH || ++this.files > MAX_FILES || this.bytes > MAX_TOTAL_BYTES) {
      const bounds = `${MAX_INCLUDE_DEPTH} levels, ${MAX_FILES} files or ${MAX_TOTAL_BYTES >> 20} MiB`;
      throw new ConfigError([{ ...from, message: `the includes exceed ${bounds}` }]);
    }
    let number = 0;
    for (const line of linesOf(text)) {
      const place = { file, line: ++number };
      const message = this.readLine(line.trim(), place, depth);
      if (message) this.problems.push({ ...place, message });
      // What does not begin with a section is no ini, and each further line would be wrong too.
      if ((message && !this.section) || this.problems.length >= MAX_BAD_LINES) {
        throw new ConfigError(this.problems);
      }
    }
  }

  /** Returns what is wrong with the line, without quoting it: it may hold a password. */
  private readLine(line: string, place: Place, depth: number): string | void {
    if (/^($|[;#])/.test(line)) return;
    if (line.includes('\ufffd')) return 'expected UTF-8; save the file in that encoding';
    if (/^%include\s/.test(line)) {
      const path = line.slice('%include'.length).trim();
      return this.include(locate(path, this.ini.file), place, depth + 1);
    }
    const header = /^\[([^\]]*)\]\s*([;#].*)?$/s.exec(line)?.[1]?.trim().toLowerCase();
    if (header !== undefined) {
      this.section = SECTIONS.find((each) => each === header) ?? 'unknown';
      return this.section === 'unknown'
        ? `expected a section among ${SECTIONS.join(', ')}`
        : undefined;
    }
    if (!this.section) return 'expected a section, such as [pgbouncer], before this line';
    const match = /^("(?:[^"]|"")+"|[^\s="]+)\s*=(.*)$/s.exec(line);
    if (!match) return 'expected name = value';
    const name = unquote(match[1]!, '"');
    const value = match[2]!.trim();
    if (this.section === 'pgbouncer') {
      this.ini.pgbouncer.set(name.toLowerCase(), { ...place, name: name.toLowerCase(), value });
    } else if (this.section !== 'unknown') {
      const parameters = parseParameters(value, place);
      if (!parameters)
        return "expected key=value pairs, with 'single quotes' around a value that has spaces, and no comment";
      this.ini[this.section].set(name, { ...place, name, parameters });
    }
  }
}

function parseParameters(text: string, place: Place): Assignments | undefined {
  const parameters = new Map<string, Assignment>();
  const pair = /(\w+)\s*=\s*('[^']*(?:''[^']*)*'|[^\s']\S*|$)\s*/y;
  while (pair.lastIndex < text.length) {
    const match = pair.exec(text);
    if (!match) return undefined;
    const name = match[1]!.toLowerCase();
    parameters.set(name, { ...place, name, value: unquote(match[2]!, "'") });
  }
  return parameters;
}

function unquote(text: string, quote: string): string {
  return text.startsWith(quote) ? text.slice(1, -1).replaceAll(quote + quote, quote) : text;
}
