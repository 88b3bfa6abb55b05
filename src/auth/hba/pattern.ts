// The regular expressions of HBA and ident files, matched in linear time.

import { createRequire } from 'node:module';
import { messageOf } from '../../base/errors.js';
import { parsePattern, sourceOf, toUnits, type Syntax } from './pattern-syntax.js';
import { LineError } from './reader.js';
import type * as re2js from 're2js';

/**
 * One of PostgreSQL's regular expressions. Anyone can send the names that it runs on, so the engine is
 * RE2, which takes linear time.
 */
export class Pattern {
  readonly syntax: Syntax;
  private readonly compiled: re2js.RE2JS;

  constructor(source: string) {
    try {
      this.syntax = parsePattern(source);
      this.compiled = compile(sourceOf(this.syntax.atoms), this.syntax.ignoresCase);
    } catch (error) {
      throw new LineError(`cannot use the regular expression "${source}": ${messageOf(error)}`);
    }
  }

  matches(name: string): boolean {
    return this.find(toUnits(name)) !== undefined;
  }

  /** The longest of the matches that begin first. */
  find(units: string): { start: number; end: number } | undefined {
    const matcher = this.compiled.matcher(units);
    return matcher.find() ? { start: matcher.start(), end: matcher.end() } : undefined;
  }
}

export function compile(source: string, ignoresCase: boolean): re2js.RE2JS {
  // Loaded here because most deployments have no pattern, and the engine is large.
  const { RE2JS } = createRequire(import.meta.url)('re2js') as typeof re2js;
  const flags = RE2JS.DOTALL | RE2JS.LONGEST_MATCH | (ignoresCase ? RE2JS.CASE_INSENSITIVE : 0);
  return RE2JS.compile(source, flags);
}
