// What `scrampool top` reads from the console, under the console's own column names.

import type { ConsoleConnection } from './connect.js';

export interface PoolRow {
  readonly database: string;
  readonly user: string;
  readonly cl_active: number;
  readonly cl_waiting: number;
  readonly sv_active: number;
  readonly sv_being_canceled: number;
  readonly sv_idle: number;
  readonly sv_tested: number;
  readonly maxwait: number;
  readonly maxwait_us: number;
  readonly pool_size: number;
}

export interface ActivityRow {
  readonly id: number;
  readonly user: string;
  readonly application_name: string;
  readonly state: string;
  readonly state_seconds: number;
  readonly query: string | null;
}

export interface QueryRow {
  readonly fingerprint: string;
  readonly database: string;
  readonly user: string;
  readonly calls: number;
  readonly total_time: number;
  readonly errors: number;
  readonly sampled: string;
  readonly query: string;
}

/** The rows have all of the console's columns. The types name those that the screen shows. */
export interface TopData {
  readonly paused: readonly string[];
  readonly pools: readonly PoolRow[];
  readonly activity: readonly ActivityRow[];
  readonly queries: readonly QueryRow[];
  readonly blocked: readonly { readonly fingerprint: string }[];
}

export async function readTopData(connection: ConsoleConnection): Promise<TopData> {
  const databases = await connection.show<{ name: string; paused: number }>('DATABASES');
  return {
    paused: databases.filter(({ paused }) => paused).map(({ name }) => name),
    pools: await connection.show('POOLS'),
    activity: await connection.show('ACTIVITY'),
    queries: await connection.show('QUERIES'),
    blocked: await connection.show('BLOCKED'),
  };
}

/** What has been added since `earlier`. A figure that has gone back was dropped and started anew. */
export function queriesSince(
  earlier: readonly QueryRow[],
  current: readonly QueryRow[],
): QueryRow[] {
  const keyOf = (row: QueryRow): string => `${row.fingerprint}\0${row.database}\0${row.user}`;
  const before = new Map(earlier.map((row) => [keyOf(row), row]));
  const added = current.map((row) => {
    const old = before.get(keyOf(row));
    if (!old || old.calls > row.calls) return row;
    return {
      ...row,
      calls: row.calls - old.calls,
      total_time: row.total_time - old.total_time,
      errors: row.errors - old.errors,
    };
  });
  return added.filter(({ calls }) => calls > 0).sort((a, b) => b.total_time - a.total_time);
}
