// Reads the commands that begin, shape and end a transaction. Each reader takes the tokens behind the
// command's first word, and gives undefined for anything that it does not understand in full.

import type { TransactionCommand } from './findings.js';
import { nameOf, reads, syntax, type Token } from './token.js';

type Modes = Omit<TransactionCommand, 'kind'>;

const MODES: readonly (readonly [words: string[], modes: Modes])[] = [
  [['read', 'only'], { readOnly: true }],
  [['read', 'write'], { readOnly: false }],
  [['deferrable'], { deferrable: true }],
  [['not', 'deferrable'], { deferrable: false }],
  [['isolation', 'level', 'serializable'], { isolation: 'serializable' }],
  [['isolation', 'level', 'repeatable', 'read'], { isolation: 'repeatable read' }],
  [['isolation', 'level', 'read', 'committed'], { isolation: 'read committed' }],
  [['isolation', 'level', 'read', 'uncommitted'], { isolation: 'read uncommitted' }],
];

/** A longer list may have lost its end, since only the start of a command is recorded. */
const MAX_MODE_TOKENS = 48;

/** Of two modes that contradict each other, the later one counts: `BEGIN READ ONLY, READ WRITE`. */
function withModes(
  kind: 'begin' | 'set',
  tokens: readonly Token[],
): TransactionCommand | undefined {
  if (tokens.length > MAX_MODE_TOKENS) return undefined;
  let command: TransactionCommand = { kind };
  for (let at = 0; at < tokens.length;) {
    if (at > 0 && reads(tokens, at, ',')) at++;
    const mode = MODES.find(([words]) => reads(tokens, at, ...words));
    if (!mode) return undefined;
    command = { ...command, ...mode[1] };
    at += mode[0].length;
  }
  return command;
}

/** WORK and TRANSACTION mean nothing behind BEGIN, COMMIT and ROLLBACK. */
function withoutNoise(tokens: readonly Token[]): readonly Token[] {
  return /^(work|transaction)$/.test(syntax(tokens[0])) ? tokens.slice(1) : tokens;
}

export function readBegin(tokens: readonly Token[]): TransactionCommand | undefined {
  return withModes('begin', withoutNoise(tokens));
}

export function readStart(tokens: readonly Token[]): TransactionCommand | undefined {
  return reads(tokens, 0, 'transaction') ? withModes('begin', tokens.slice(1)) : undefined;
}

/** Takes the tokens behind SET TRANSACTION. */
export function readSetTransaction(tokens: readonly Token[]): TransactionCommand | undefined {
  return tokens.length > 0 ? withModes('set', tokens) : undefined;
}

/** For COMMIT and END, or for ROLLBACK and ABORT. */
export function readEnding(
  kind: 'commit' | 'rollback',
  tokens: readonly Token[],
): TransactionCommand | undefined {
  const rest = withoutNoise(tokens);
  const words = rest.map((token) => syntax(token) || '?').join(' ');
  if (words === '' || words === 'and no chain') return { kind };
  return words === 'and chain' ? { kind, chain: true } : undefined;
}

export function readRollback(tokens: readonly Token[]): TransactionCommand | undefined {
  const rest = withoutNoise(tokens);
  return reads(rest, 0, 'to') ? readRelease(rest.slice(1)) : readEnding('rollback', tokens);
}

export function readSavepoint(tokens: readonly Token[]): TransactionCommand | undefined {
  return tokens.length === 1 && nameOf(tokens[0]) ? { kind: 'savepoint' } : undefined;
}

export function readRelease(tokens: readonly Token[]): TransactionCommand | undefined {
  const hasKeyword = tokens.length === 2 && reads(tokens, 0, 'savepoint');
  return readSavepoint(hasKeyword ? tokens.slice(1) : tokens);
}
