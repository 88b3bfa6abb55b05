// The settings that decide what a Parse makes of a text. Clients share a prepared statement only if these agree.

import type { ByteString } from '../base/bytes.js';
import { Settings } from './settings.js';

/** The reported settings that fix, at Parse, what a literal such as `'01/02/03'::date` means. */
export const PARSE_SETTINGS: readonly ByteString[] = [
  'client_encoding',
  'DateStyle',
  'IntervalStyle',
  'TimeZone',
  'standard_conforming_strings',
];

/** Settings that also affect a Parse, but are not reported, and hardly ever set. */
export const QUIET_PARSE_SETTINGS: readonly ByteString[] = [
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
  readonly parseSettings: Settings;
  /** The key of the unreported settings that matter. */
  readonly otherSettings: string;

  private constructor(
    readonly reported: Settings,
    readonly settings: Settings,
  ) {
    this.parseSettings = reported.filter((name) => PARSE_SETTINGS.includes(name));
    this.otherSettings = settings.filter(
      (name) => LOOKUP_SETTINGS.includes(name) || QUIET_PARSE_SETTINGS.includes(name),
    ).key;
  }

  /** Returns `last` if it still holds. */
  static of(reported: Settings, settings: Settings, last: ParseContext | undefined): ParseContext {
    if (last?.reported === reported && last.settings === settings) return last;
    return new ParseContext(reported, settings);
  }
}
