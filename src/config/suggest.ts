// Suggestions for a name that is not known: `didYouMean` for any list of names, and
// `unknownKeyMessage` for a key of the configuration.

import { distance } from 'fastest-levenshtein';
import { formatKey, type KeyPath } from './error.js';
import { OUTLINE, outlineAt, valuesUnder, type Outline } from './outline.js';
import {
  adviceFor,
  overrideKeyOf,
  PER_DATABASE_SETTINGS,
  SHARED_SETTINGS,
  TRANSLATED_SETTINGS,
} from './pgbouncer-names.js';

/** The same letters in another order, as in `tsl` for `tls`, count as one edit. */
function editsBetween(a: string, b: string): number {
  const letters = (word: string): string => [...word].sort().join('');
  return a !== b && letters(a) === letters(b) ? 1 : distance(a, b);
}

export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_ ]/g, '');
  const wanted = plain(word);
  let best: string | undefined;
  let least = Math.min(3, Math.ceil(wanted.length / 3)) + 1;
  for (const candidate of candidates) {
    if (Math.abs(plain(candidate).length - wanted.length) >= least) continue;
    const edits = editsBetween(wanted, plain(candidate));
    if (edits < least) [best, least] = [candidate, edits];
  }
  return best;
}

/** A question to end a message with, or nothing if no candidate is near the word. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  const meant = nearest(word, candidates);
  return meant === undefined ? '' : `; did you mean "${meant}"?`;
}

/** Words from other programs, whose nearest key by spelling would be the wrong one. */
const SYNONYMS: ReadonlyMap<string, string> = new Map([
  ...PER_DATABASE_SETTINGS,
  ...Object.entries({
    auth_dbname: 'auth_query.database',
    auth_user: 'auth_query.user',
    database: 'dbname',
    max_size: 'size',
    sslmode: 'tls.mode',
    type: 'method',
    user: 'force_user',
  }),
]);

/** Tries a synonym, a misspelling, a key at the wrong level, and PgBouncer's name for it. */
export function unknownKeyMessage(parent: KeyPath, word: string): string {
  const section = outlineAt(parent);
  if (section?.kind !== 'section') return 'unknown key';
  const names = [...section.keys.keys()];
  const endingIn = (outline: Outline): string | undefined => {
    const keys = valuesUnder(outline).map(([key]) => key);
    const key = keys.find(
      (each) => each.at(-1) === word || each.join('.') === word.replace('_', '.'),
    );
    return key && formatKey(key);
  };
  const synonym = SYNONYMS.get(word) ?? overrideKeyOf(word);
  const known =
    (synonym && outlineAt([...parent, ...synonym.split('.')]) ? synonym : undefined) ??
    nearest(word, names) ??
    endingIn(section) ??
    SHARED_SETTINGS.get(word) ??
    TRANSLATED_SETTINGS.get(word);
  const advice = adviceFor(word);
  if (known === undefined && advice) return `unknown key; ${advice}`;
  const meant =
    known ??
    names.find((name) => word.length > 2 && (word.includes(name) || name.includes(word))) ??
    endingIn(OUTLINE);
  return meant === undefined
    ? `unknown key; expected one of ${names.join(', ')}`
    : `unknown key; did you mean "${meant}"?`;
}
