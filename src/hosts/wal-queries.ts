// The SQL that tells where a host stands in the WAL, and the arithmetic on its answers. Any role may run
// all of it. It runs on a health check's connection, whose `search_path` is safe, and in `doctor`.

import { randomInt } from 'node:crypto';
import type pg from 'pg';

/** Nothing has been read yet. Every real position is greater. */
export const NO_POSITION = -1n;

/** The size of the header of a segment's first page. Other pages have a shorter header. */
const LONG_PAGE_HEADER_BYTES = 40n;
/** Half of a marker's transactions commit, which allows 600 million patterns. */
const MARKER_TRANSACTIONS = 32;

/** Settings that change a read's answer. Each host has its own postgresql.conf, so they can differ. */
const ANSWER_SETTINGS = [
  ...['DateStyle', 'IntervalStyle', 'TimeZone', 'timezone_abbreviations', 'search_path'],
  ...['extra_float_digits', 'bytea_output', 'xmlbinary', 'xmloption', 'quote_all_identifiers'],
  ...['standard_conforming_strings', 'backslash_quote', 'array_nulls', 'transform_null_equals'],
  ...['default_text_search_config', 'lc_monetary', 'lc_numeric', 'lc_time', 'row_security'],
  ...['default_transaction_isolation', 'gin_fuzzy_search_limit'],
];

export const ANSWER_SETTINGS_SQL = `SELECT name, reset_val FROM pg_settings
  WHERE name = ANY ('{${ANSWER_SETTINGS.join()}}')`;

/** For `doctor`, which can call some of the functions here, and must ask for the right to the others. */
export const WAL_FUNCTIONS = {
  primary: {
    called: 'pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn(), txid_current_snapshot()',
    privileged: ['txid_current()'],
  },
  standby: {
    called: 'pg_last_wal_replay_lsn(), txid_current_snapshot()',
    privileged: ['txid_status(int8)'],
  },
} as const;

/** Tells one machine from another behind the same address. No setting of a session changes its text. */
export const STARTED_AT =
  "pg_catalog.to_char(pg_catalog.timezone('UTC', pg_catalog.pg_postmaster_start_time()), 'J SSSS US')";

export interface PrimaryReading {
  /** A standby that has replayed this far has every commit that `snapshot` shows. */
  readonly position: bigint;
  /** Stays the same until a transaction that has written ends. */
  readonly snapshot: string;
}

/** Empty transactions of which a random half has committed. Only this primary's history has that pattern. */
export interface Marker {
  readonly committed: readonly string[];
  readonly aborted: readonly string[];
}

export type HostSettings = ReadonlyMap<string, string>;

/**
 * The insert position, since the flush position misses commits under `synchronous_commit = off`. The
 * statement takes its snapshot first, so the position is behind no commit in the snapshot.
 */
export async function readPrimary(client: pg.Client, pageBytes: bigint): Promise<PrimaryReading> {
  const { rows } = await client.query<[string, string]>({
    name: 'insert_position',
    text: 'SELECT pg_current_wal_insert_lsn(), txid_current_snapshot()',
    rowMode: 'array',
  });
  const [lsn, snapshot] = rows[0]!;
  return { position: lastRecordEnd(parseLsn(lsn), pageBytes), snapshot };
}

/** Rejects once the standby has been promoted. */
export async function readReplayed(client: pg.Client): Promise<bigint> {
  const { rows } = await client.query<[string]>({
    name: 'replay_position',
    text: 'SELECT pg_last_wal_replay_lsn() WHERE pg_is_in_recovery()',
    rowMode: 'array',
  });
  if (!rows[0]) throw new Error('it is no longer a standby');
  return parseLsn(rows[0][0]);
}

export async function readPageBytes(client: pg.Client): Promise<bigint> {
  const { rows } = await client.query<{ wal_block_size: string }>('SHOW wal_block_size');
  return BigInt(rows[0]!.wal_block_size);
}

export async function readSettings(client: pg.Client): Promise<HostSettings> {
  const { rows } = await client.query<[string, string]>({
    text: ANSWER_SETTINGS_SQL,
    rowMode: 'array',
  });
  return new Map(rows);
}

export function differingSettings(one: HostSettings, other: HostSettings): string[] {
  return ANSWER_SETTINGS.filter((name) => one.get(name) !== other.get(name));
}

/**
 * A standby gets only flushed WAL, and nothing flushes what an open transaction has written. An empty
 * commit makes the WAL writer do so. That commit waits neither for the disk nor for a standby.
 */
export async function requestFlush(client: pg.Client, position: bigint): Promise<void> {
  await client.query(
    `SET LOCAL synchronous_commit = off;
     SELECT txid_current() WHERE pg_current_wal_flush_lsn() - '0/0' < ${position}`,
  );
}

/** A position carries no timeline, and an ordinary role cannot read a standby's present timeline. */
export async function writeMarker(client: pg.Client): Promise<Marker> {
  const commits: boolean[] = [];
  for (let made = 0; made < MARKER_TRANSACTIONS; made++) {
    commits.splice(randomInt(made + 1), 0, made % 2 === 0);
  }
  const begin = 'BEGIN; SET LOCAL synchronous_commit = off; SELECT txid_current() AS id';
  const sql = commits.map((commit) => `${begin}; ${commit ? 'COMMIT' : 'ROLLBACK'}`).join('; ');
  // A text of several statements gives a result for each, which the driver's types do not say.
  const results = (await client.query(sql)) as unknown as pg.QueryResult<{ id: string }>[];
  const ids = results.flatMap(({ rows }) => rows.map(({ id }) => id));
  return {
    committed: ids.filter((_, index) => commits[index]),
    aborted: ids.filter((_, index) => !commits[index]),
  };
}

/** For a standby that has replayed as far as the marker. Undefined if it has forgotten such old outcomes. */
export async function hasMarker(client: pg.Client, marker: Marker): Promise<boolean | undefined> {
  const { rows } = await client.query<{ id: string; status: string | null }>(
    `SELECT id, txid_status(id) AS status FROM unnest($1::int8[]) AS id
     WHERE id < txid_snapshot_xmax(txid_current_snapshot())`,
    [[...marker.committed, ...marker.aborted]],
  );
  if (rows.some(({ status }) => status === null)) return undefined;
  const committed = rows.filter(({ status }) => status === 'committed').map(({ id }) => id);
  return committed.join() === marker.committed.join();
}

export function parseLsn(text: string): bigint {
  const [high, low] = text.split('/');
  return BigInt(`0x${high}${low!.padStart(8, '0')}`);
}

/**
 * When the last record has filled its page, the insert position lies behind the next page's header, where
 * replay never stops. No record both begins and ends that early in a page, so rounding down skips none.
 */
export function lastRecordEnd(insert: bigint, pageBytes: bigint): bigint {
  const offset = insert % pageBytes;
  return offset <= LONG_PAGE_HEADER_BYTES ? insert - offset : insert;
}
