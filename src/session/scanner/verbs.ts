import { type CommandReader, READERS } from './commands.js';
import { Mark } from './findings.js';
import type { Keyword } from './keywords.js';

/** What the first word of a command tells. */
export interface Verb {
  readonly marks: number;
  readonly reader: CommandReader | undefined;
  /** A query, which the server analyses when it parses it. */
  readonly planned: boolean;
  /** It names or stores function calls without making them. */
  readonly inert: boolean;
  /** Whatever follows the word, it leaves nothing in the session that the server cannot list. */
  readonly maintenance: boolean;
}

function verb(traits: Partial<Verb>): Verb {
  const { marks = 0, reader, planned = false, inert = false, maintenance = false } = traits;
  return { marks, reader, planned, inert, maintenance };
}

const OTHER = verb({});
const QUERY = verb({ planned: true });
const MAINTENANCE = verb({ inert: true, maintenance: true });

const VERBS = new Map<Keyword, Verb>([
  ['notify', verb({ marks: Mark.Notify })],
  ['call', verb({ marks: Mark.Procedure })],
]);

function define<Word extends Keyword>(words: Word[], make: (word: Word) => Verb): void {
  for (const word of words) VERBS.set(word, make(word));
}

define(['select', 'with', 'values', 'table', 'insert', 'update', 'delete', 'merge'], () => QUERY);
define(['grant', 'revoke', 'comment', 'security', 'reassign'], () => MAINTENANCE);
define(['truncate', 'analyze', 'lock', 'reindex', 'refresh', 'cluster'], () => MAINTENANCE);
define(['create', 'alter', 'drop'], (word) => verb({ ...MAINTENANCE, reader: READERS[word] }));
define([
  'set',
  'reset',
  'discard',
  'listen',
  'unlisten',
  'load',
  'do',
  'execute',
  'deallocate',
  'declare',
], (word) => verb({ reader: READERS[word] }));

export function verbOf(keyword: Keyword): Verb {
  return VERBS.get(keyword) ?? OTHER;
}
