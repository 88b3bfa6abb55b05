// The console's grammar. `parseCommands` turns a text into commands, which are plain data.

import type { BlockedQuery } from '../activity/block-list.js';
import { PgError } from '../base/errors.js';
import { parseFingerprint } from '../sql/fingerprint.js';

export type ShutdownMode = 'now' | 'wait_for_servers' | 'wait_for_clients';

/** What each process that serves clients must carry out. No database or role means all. */
export type Order =
  | {
      readonly kind: 'pause' | 'resume' | 'reconnect' | 'wait_close' | 'kill';
      readonly database: string | undefined;
    }
  | { readonly kind: 'disable' | 'enable'; readonly database: string }
  | { readonly kind: 'kill_client' | 'cancel_client'; readonly id: number }
  | { readonly kind: 'kill_user'; readonly role: string }
  | ({ readonly kind: 'block' } & BlockedQuery)
  | { readonly kind: 'unblock'; readonly fingerprint: number }
  | { readonly kind: 'invalidate'; readonly role: string | undefined };

/** What the console asks of the proxy as a whole. Plain data, so that it can leave a worker. */
export type ProxyCommand =
  | Exclude<Order, { kind: 'block' }>
  | { readonly kind: 'block'; readonly fingerprint: number }
  | { readonly kind: 'show'; readonly name: string }
  | { readonly kind: 'set'; readonly key: string; readonly value: string }
  | { readonly kind: 'reload' }
  | { readonly kind: 'shutdown'; readonly mode: ShutdownMode };

export type Command =
  ProxyCommand | { readonly kind: 'deallocate'; readonly name: string | undefined };

export const USAGE = {
  SHOW: ['SHOW name', 'show a table'],
  PAUSE: ['PAUSE [db]', 'close server connections as they are released, and queue clients'],
  RESUME: ['RESUME [db]', 'end PAUSE or KILL'],
  DISABLE: ['DISABLE db', 'refuse new clients'],
  ENABLE: ['ENABLE db', 'allow new clients again'],
  RECONNECT: ['RECONNECT [db]', 'close each server connection when it is next released'],
  WAIT_CLOSE: ['WAIT_CLOSE [db]', 'wait until the connections marked for closing are gone'],
  KILL: ['KILL [db]', 'drop clients and servers now; new clients wait for RESUME'],
  KILL_CLIENT: ['KILL_CLIENT id', 'drop one client, by its id in SHOW CLIENTS'],
  CANCEL_CLIENT: ['CANCEL_CLIENT id', "cancel one client's statement, and keep its session"],
  KILL_USER: ['KILL_USER role', 'drop every client of a role'],
  BLOCK: ['BLOCK fingerprint', 'refuse a statement, by its fingerprint in SHOW QUERIES'],
  UNBLOCK: ['UNBLOCK fingerprint', 'allow the statement again'],
  INVALIDATE: ['INVALIDATE [role]', 'forget cached credentials'],
  RELOAD: ['RELOAD', 'reread the configuration and the files that it names'],
  SET: ['SET [databases.NAME. | users.NAME.]key = value', 'change a setting until the next reload'],
  SHUTDOWN: [
    'SHUTDOWN [WAIT_FOR_SERVERS | WAIT_FOR_CLIENTS]',
    'exit now, after open transactions, or after clients have left',
  ],
} as const;

const TRANSACTION_VERBS = new Set(['BEGIN', 'START', 'COMMIT', 'END', 'ROLLBACK', 'ABORT']);
const MAX_ECHOED_LENGTH = 64;

/** Throws a PgError unless every statement of the text is a command. */
export function parseCommands(text: string): Command[] {
  return tokenize(text).map(([first, ...rest]) => {
    const verb = keyword(first) ?? '';
    const command = parseArguments(verb, rest);
    if (command) return command;
    if (Object.hasOwn(USAGE, verb)) {
      throw syntaxError(`wrong use of ${verb}`, `Usage: ${USAGE[verb as keyof typeof USAGE][0]}`);
    }
    if (TRANSACTION_VERBS.has(verb)) {
      throw new PgError('0A000', 'the console has no transactions', {
        hint: "Turn on the driver's autocommit.",
      });
    }
    if (verb === 'SUSPEND') {
      throw syntaxError(
        'there is no SUSPEND or online restart',
        'PAUSE holds clients while PostgreSQL restarts.',
      );
    }
    throw syntaxError(`invalid command "${first!.text.slice(0, MAX_ECHOED_LENGTH)}"`);
  });
}

function parseArguments(verb: string, tokens: CommandToken[]): Command | undefined {
  if (verb === 'SET') return parseSet(tokens);
  if (verb === 'DEALLOCATE' && tokens.length === 2 && keyword(tokens[0]) === 'PREPARE') {
    return parseArguments(verb, tokens.slice(1));
  }
  if (verb === 'SHOW' && tokens.length > 0 && tokens.every(({ kind }) => kind === 'word')) {
    return { kind: 'show', name: tokens.map(({ text }) => text.toLowerCase()).join(' ') };
  }

  const [token, extra] = tokens;
  // An empty name must not pass for "all".
  if (extra || token?.kind === 'equals' || token?.text === '') return undefined;
  const name = token?.text;
  switch (verb) {
    case 'PAUSE':
    case 'RESUME':
    case 'RECONNECT':
    case 'WAIT_CLOSE':
    case 'KILL':
      return { kind: lowerCase(verb), database: name };
    case 'DISABLE':
    case 'ENABLE':
      return name === undefined ? undefined : { kind: lowerCase(verb), database: name };
    case 'KILL_CLIENT':
    case 'CANCEL_CLIENT':
      return /^\d{1,15}$/.test(name ?? '')
        ? { kind: lowerCase(verb), id: Number(name) }
        : undefined;
    case 'KILL_USER':
      return name === undefined ? undefined : { kind: 'kill_user', role: name };
    case 'BLOCK':
    case 'UNBLOCK': {
      const fingerprint = parseFingerprint(name ?? '');
      // Zero is the fingerprint of whatever has no text, such as an empty query.
      return fingerprint ? { kind: lowerCase(verb), fingerprint } : undefined;
    }
    case 'INVALIDATE':
      return { kind: 'invalidate', role: name };
    case 'RELOAD':
      return token ? undefined : { kind: 'reload' };
    case 'SHUTDOWN':
      return parseShutdown(token);
    case 'DEALLOCATE':
      return token && { kind: 'deallocate', name: keyword(token) === 'ALL' ? undefined : name };
    default:
      return undefined;
  }
}

function parseShutdown(token: CommandToken | undefined): Command | undefined {
  if (!token) return { kind: 'shutdown', mode: 'now' };
  const mode = keyword(token);
  if (mode !== 'WAIT_FOR_SERVERS' && mode !== 'WAIT_FOR_CLIENTS') return undefined;
  return { kind: 'shutdown', mode: lowerCase(mode) };
}

/** The key may have a quoted name inside it: `SET databases."my db".pool.size = 5`. */
function parseSet(tokens: CommandToken[]): Command | undefined {
  const [sign, value] = tokens.slice(-2);
  const parts = tokens.slice(0, -2);
  if (parts.length === 0 || value!.kind === 'equals') return undefined;
  if (sign!.kind !== 'equals' && keyword(sign) !== 'TO') return undefined;
  const [first, name, last] = parts;
  const hasQuotedName =
    parts.length === 3 &&
    name!.kind === 'name' &&
    first!.text.endsWith('.') &&
    last!.text.startsWith('.');
  if (first!.kind === 'equals' || (parts.length > 1 && !hasQuotedName)) return undefined;
  const key = parts.map(({ text }) => text).join('');
  // The name of a database or a role keeps its case, as in the other commands.
  const keepsCase = first!.kind !== 'word' || /^(databases|users)\./i.test(key);
  return { kind: 'set', key: keepsCase ? key : key.toLowerCase(), value: value!.text };
}

function keyword(token: CommandToken | undefined): string | undefined {
  return token?.kind === 'word' ? token.text.toUpperCase() : undefined;
}

function lowerCase<Word extends string>(word: Word): Lowercase<Word> {
  return word.toLowerCase() as Lowercase<Word>;
}

interface CommandToken {
  /** `word` is bare, `name` was in double quotes and `string` in single quotes. */
  readonly kind: 'word' | 'name' | 'string' | 'equals';
  readonly text: string;
}

const SPACE_OR_LINE_COMMENT = /\s+|--[^\r\n]*/y;
const WORD = /[^\s;='"]+/y;

/** Splits a text into its non-empty statements. A bare word keeps its case, as in PgBouncer. */
function tokenize(text: string): CommandToken[][] {
  const statements: CommandToken[][] = [[]];
  let at = 0;
  const take = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0];
    at += found?.length ?? 0;
    return found;
  };

  while (at < text.length) {
    if (take(SPACE_OR_LINE_COMMENT) !== undefined) continue;
    const tokens = statements.at(-1)!;
    const first = text[at]!;
    if (text.startsWith('/*', at)) {
      at = text.indexOf('*/', at + 2) + 2;
      if (at < 2) throw syntaxError('unterminated /* comment');
    } else if (first === '"' || first === "'") {
      const end = closingQuote(text, at);
      const content = text.slice(at + 1, end).replaceAll(first + first, first);
      tokens.push({ kind: first === '"' ? 'name' : 'string', text: content });
      at = end + 1;
    } else if (first === ';') {
      statements.push([]);
      at++;
    } else if (first === '=') {
      tokens.push({ kind: 'equals', text: first });
      at++;
    } else {
      tokens.push({ kind: 'word', text: take(WORD)! });
    }
  }
  return statements.filter((tokens) => tokens.length > 0);
}

function closingQuote(text: string, opening: number): number {
  const quote = text[opening]!;
  let at = text.indexOf(quote, opening + 1);
  while (at >= 0 && text[at + 1] === quote) at = text.indexOf(quote, at + 2);
  if (at < 0) throw syntaxError(`unterminated ${quote} quote`);
  return at;
}

export function syntaxError(message: string, hint = 'SHOW HELP lists the commands.'): PgError {
  return new PgError('42601', message, { hint });
}
