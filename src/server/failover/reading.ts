import type pg from 'pg';

/** What one probe learns. */
export interface Reading {
  readonly standby: boolean;
  /** Tells one server from another behind the same address, and a restart. */
  readonly startedAt: string;
  /** Flushed on a primary, replayed on a standby. Only where lag is measured. */
  readonly position: bigint | undefined;
  /** The age of a standby's last replayed commit, if it has received more than it has replayed. */
  readonly replayDelayMs: number;
}

interface Row {
  standby: boolean;
  started_at: string;
  position?: string | null;
  replay_delay_ms?: string | null;
}

/** Any role may run these. */
const ROLE_COLUMNS = `pg_is_in_recovery() AS standby,
  extract(epoch FROM pg_postmaster_start_time())::text AS started_at`;
/** Asked only where `max_lag` is set, since some managed services refuse these functions. */
const LAG_COLUMNS = `
  (CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END
    - '0/0')::text AS position,
  CASE WHEN pg_last_wal_receive_lsn() <= pg_last_wal_replay_lsn() THEN 0
    ELSE extract(epoch FROM now() - pg_last_xact_replay_timestamp()) * 1000 END::text AS replay_delay_ms`;

/** No default of the role that probes may redefine a function, or fail a query on a standby. */
export const PROBE_PARAMETERS: readonly (readonly [string, string])[] = [
  ['application_name', 'scrampool probe'],
  ['search_path', 'pg_catalog'],
  ['default_transaction_isolation', 'read committed'],
];

export async function takeReading(client: pg.Client, withLag: boolean): Promise<Reading> {
  const columns = withLag ? `${ROLE_COLUMNS}, ${LAG_COLUMNS}` : ROLE_COLUMNS;
  const [row] = (await client.query<Row>(`SELECT ${columns}`)).rows;
  if (typeof row?.standby !== 'boolean') throw new Error('the server did not tell its role');
  return {
    standby: row.standby,
    startedAt: row.started_at,
    position: row.position ? BigInt(row.position) : undefined,
    replayDelayMs: Math.max(0, Number(row.replay_delay_ms ?? 0)),
  };
}
