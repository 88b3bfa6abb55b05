// Reads a database's catalog through whatever can run SQL. `readCatalog` gives the map, and
// `readFingerprint` what shows a change. `sourceOn` runs their SQL on a pooled server that is outside a
// transaction; doctor has a source of its own.

import { LRUCache } from 'lru-cache';
import type { PgError } from '../base/errors.js';
import { turns } from '../base/turns.js';
import { Reply } from '../protocol/codes.js';
import { query } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { connectionLost } from '../server/failure.js';
import { rowAt } from '../server/internal-queries.js';
import { labelled } from '../server/label.js';
import type { ReplyHandler } from '../session/replies.js';
import type { TextRow } from '../session/sql.js';
import { majorVersion } from '../session/versions.js';
import { Builtins, BUILTINS_SQL } from './builtins.js';
import { Closure, tooLarge } from './closure.js';
import type { NameMap } from './name-map.js';
import { contentsSql, FINGERPRINT_SQL } from './queries.js';

/** Of all bodies, stored expressions and names together. A larger catalog counts as unreadable. */
export const MAX_CATALOG_BYTES = 128 << 20;
/** The names that one database's map may hold. */
export const MAX_NAMES = 250_000;

export interface CatalogSource {
  /** The value of `server_version`. */
  readonly version: string;
  readonly encoding: string;
  /** Runs the statements under one snapshot, and yields their rows as they come. */
  rows(statements: readonly string[]): AsyncIterable<readonly TextRow[]>;
}

/** The values of `FINGERPRINT_SQL`, by their labels. */
export type CatalogFingerprint = ReadonlyMap<string, string>;

export interface CatalogContents {
  readonly map: NameMap;
  readonly fingerprint: CatalogFingerprint;
  readonly bytes: number;
}

const builtinsByVersion = new LRUCache<string, Builtins>({ max: 8 });

/** `onRow` sees each row of the contents. */
export async function readCatalog(
  source: CatalogSource,
  statefulFunctions: readonly string[],
  onRow?: (row: TextRow) => void,
): Promise<CatalogContents> {
  const builtins = await builtinsOf(source);
  const serverIsUtf8 = source.encoding === 'UTF8';
  const closure = new Closure({ builtins, statefulFunctions, serverIsUtf8 });
  const fingerprint = new Map<string, string>();
  const contents = contentsSql(builtins, parseInt(source.version));
  let bytes = 0;
  for await (const rows of source.rows([...Object.values(FINGERPRINT_SQL), ...contents])) {
    await turns.each(rows, (row) => {
      if (row[0]! in FINGERPRINT_SQL) return void fingerprint.set(row[0]!, row[1]!);
      for (const value of row) bytes += value?.length ?? 0;
      if (bytes > MAX_CATALOG_BYTES) throw tooLarge();
      closure.add(row);
      onRow?.(row);
    });
  }
  const closing = closure.close();
  for (let steps = 1; ; steps++) {
    const { done, value: map } = closing.next();
    if (done && map.size > MAX_NAMES) throw tooLarge();
    if (done) return { map, fingerprint, bytes };
    if (steps % 256 === 0 && turns.over) await turns.next();
  }
}

export async function readFingerprint(
  source: CatalogSource,
  statements: readonly string[],
): Promise<CatalogFingerprint> {
  const fingerprint = new Map<string, string>();
  for await (const rows of source.rows(statements))
    for (const [label, value] of rows) fingerprint.set(label!, value!);
  return fingerprint;
}

async function builtinsOf(source: CatalogSource): Promise<Builtins> {
  const known = builtinsByVersion.get(source.version);
  if (known) return known;
  const builtins = new Builtins();
  for await (const rows of source.rows([BUILTINS_SQL]))
    await turns.each(rows, (row) => builtins.add(row));
  builtinsByVersion.set(source.version, builtins);
  return builtins;
}

/** For one Query. A server that takes longer is closed. */
export const MAX_READ_MS = 30_000;
/** The server is not read while this much waits to be scanned. */
const MAX_QUEUED_BYTES = 1 << 20;

/** Undoes, for one transaction, whatever of a client's settings could fail or falsify the read. */
function preamble(server: ServerConnection): string {
  const version = majorVersion(server.parameters);
  const settings = [
    'statement_timeout = 0',
    "lock_timeout = '1s'",
    'search_path = pg_catalog, pg_temp',
    // No conversion: a body may hold what the client's encoding cannot.
    "client_encoding = 'SQL_ASCII'",
    'max_parallel_workers_per_gather = 0',
    ...(version >= 11 ? ['jit = off'] : []),
    ...(version >= 17 ? ['transaction_timeout = 0'] : []),
  ];
  const locally = settings.map((setting) => `SET LOCAL ${setting}`).join('; ');
  return `SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; ${locally}`;
}

export function sourceOn(server: ServerConnection): CatalogSource {
  return {
    version: server.parameters.get('server_version') ?? '',
    encoding: server.parameters.get('server_encoding') ?? '',
    rows: (statements) => stream(server, [preamble(server), ...statements].join('; ')),
  };
}

async function* stream(server: ServerConnection, sql: string): AsyncIterable<TextRow[]> {
  const replies = new RowQueue(server);
  const giveUp = (): void => server.fail(connectionLost('reading its catalog took too long'));
  const timer = setTimeout(giveUp, MAX_READ_MS);
  try {
    server.statements.noteUnnamed(undefined);
    await server.sendInternal([[query(labelled(sql)), replies]]);
    try {
      for (let rows; (rows = await replies.take());) yield rows;
    } finally {
      // A reader that gives up must still leave the server at rest.
      while (await replies.take());
    }
    if (replies.error) throw replies.error;
  } finally {
    clearTimeout(timer);
  }
}

class RowQueue implements ReplyHandler {
  readonly internal = true;
  error: PgError | undefined;
  private rows: TextRow[] = [];
  private bytes = 0;
  private ended = false;
  private wake = (): void => {};

  constructor(private readonly server: ServerConnection) {}

  /** Undefined at the end. */
  async take(): Promise<TextRow[] | undefined> {
    this.server.resumeReplies();
    if (this.rows.length === 0 && !this.ended)
      await new Promise<void>((wake) => (this.wake = wake));
    const { rows } = this;
    this.rows = [];
    this.bytes = 0;
    return rows.length > 0 ? rows : undefined;
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === Reply.ReadyForQuery) return this.end();
    if (type !== Reply.DataRow) return;
    this.rows.push(rowAt(buffer, start, end));
    this.bytes += end - start;
    if (this.bytes > MAX_QUEUED_BYTES) this.server.pauseReplies();
    this.wake();
  }

  onError(error: PgError): undefined {
    this.error ??= error;
  }

  onLost(reason: PgError): void {
    this.error = reason;
    this.end();
  }

  private end(): void {
    this.ended = true;
    this.wake();
  }
}
