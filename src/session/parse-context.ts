import type { ByteString } from '../base/bytes.js';
import { Settings } from './settings.js';
import type { Statement } from './statement.js';

/** These decide, once and for all, what a statement's literals mean. The server reports them. */
export const READING_SETTINGS: readonly ByteString[] = [
  'client_encoding',
  'DateStyle',
  'IntervalStyle',
  'TimeZone',
  'standard_conforming_strings',
];

/** These do too, but are not reported, and hardly ever set. */
export const QUIET_READING_SETTINGS: readonly ByteString[] = [
  'array_nulls',
  'backslash_quote',
  'lc_monetary',
  'timezone_abbreviations',
  'transform_null_equals',
  'xmloption',
];

/** PostgreSQL plans a statement anew when these change, which sharing across them would cause. */
const LOOKUP_SETTINGS: readonly ByteString[] = ['role', 'search_path', 'session_authorization'];

/** The settings under which the same text is the same statement. */
export class ParseContext {
  readonly reading: Settings;
  private readonly rest: string;

  private constructor(
    readonly reported: Settings,
    readonly settings: Settings,
  ) {
    this.reading = reported.filter((name) => READING_SETTINGS.includes(name));
    this.rest = settings.filter(
      (name) => LOOKUP_SETTINGS.includes(name) || QUIET_READING_SETTINGS.includes(name),
    ).key;
  }

  /** Returns `last` if it still holds. */
  static of(reported: Settings, settings: Settings, last: ParseContext | undefined): ParseContext {
    if (last?.reported === reported && last.settings === settings) return last;
    return new ParseContext(reported, settings);
  }

  /** Under which key servers keep a copy that serves this statement in this context. */
  keyOf(statement: Statement): string {
    if (statement.keyContext !== this) {
      statement.keyContext = this;
      // A copy that is planned anew reads its literals by the settings of that moment. If those are
      // not the ones it was prepared under, nobody else may have it.
      const shared = statement.source.reading.equals(this.reading);
      statement.key = (shared ? statement.source.digest : `${statement.id}:`) + this.rest;
    }
    return statement.key;
  }
}
