// `readProfile` finds out where a server's lookup role can read verifiers, and what mocks must imitate.

import type pg from 'pg';
import { DEFAULT_SHAPE, MIN_ITERATIONS } from '../../../scram/index.js';
import { MAX_SALT_BYTES, MIN_SALT_BYTES } from '../../../scram/verifier.js';
import type { ShapeCount } from '../../mock.js';
import { PROBE_SQL, PROFILE_SQL, SAFE_SEARCH_PATH, SHAPES_SQL } from './catalog.js';

/** What the lookup role can learn about a server, apart from any one role. */
export interface ServerProfile {
  /** Where it can read verifiers. */
  readonly verifiers: 'function' | 'pg_authid' | undefined;
  readonly mockSecret: Buffer | undefined;
  /** Empty where it cannot read verifiers. */
  readonly shapes: readonly ShapeCount[];
  /** What a new password gets. */
  readonly defaultShape: ShapeCount;
}

export const UNKNOWN_PROFILE: ServerProfile = {
  verifiers: undefined,
  mockSecret: undefined,
  shapes: [],
  defaultShape: { ...DEFAULT_SHAPE, roles: 1 },
};

interface ProbeRow {
  installed: boolean;
  reads_authid: boolean;
  iterations: string | null;
}

interface ShapeRow {
  mock_secret?: string | null;
  iterations: string | null;
  salt_bytes: number | null;
  roles: string | null;
}

export async function readProfile(client: pg.ClientBase): Promise<ServerProfile> {
  const [probe] = await safeQuery<ProbeRow>(client, PROBE_SQL);
  if (!probe) return UNKNOWN_PROFILE;
  const verifiers = probe.installed ? 'function' : probe.reads_authid ? 'pg_authid' : undefined;
  const rows = verifiers
    ? await safeQuery<ShapeRow>(client, verifiers === 'function' ? PROFILE_SQL : SHAPES_SQL)
    : [];
  const secret = rows[0]?.mock_secret;
  const iterations = Math.max(MIN_ITERATIONS, Number(probe.iterations));
  return {
    verifiers,
    mockSecret: secret ? Buffer.from(secret) : undefined,
    shapes: rows.map(shapeCount).filter(isAccepted),
    defaultShape: { ...UNKNOWN_PROFILE.defaultShape, iterations },
  };
}

/** A custom query's connection keeps its role's own search_path, so ours is set for one transaction. */
async function safeQuery<Row extends object>(client: pg.ClientBase, sql: string): Promise<Row[]> {
  const pin = `SELECT pg_catalog.set_config('search_path', '${SAFE_SEARCH_PATH}', true)`;
  const results = (await client.query(`${pin}; ${sql}`)) as unknown as pg.QueryResult<Row>[];
  return results[1]?.rows ?? [];
}

function shapeCount(row: ShapeRow): ShapeCount {
  return {
    iterations: Number(row.iterations),
    saltBytes: Number(row.salt_bytes),
    roles: Number(row.roles),
  };
}

/** A role with a weaker verifier is refused, so no real exchange shows that shape. */
function isAccepted({ iterations, saltBytes }: ShapeCount): boolean {
  return iterations >= MIN_ITERATIONS && saltBytes >= MIN_SALT_BYTES && saltBytes <= MAX_SALT_BYTES;
}
