// `auth.query` on one server. `QuerySource.find` looks a role up by our function, pg_authid, pg_roles
// or the operator's own query, and `access` asks whether it may connect to a database.

import pg from 'pg';
import { now } from '../../../base/clock.js';
import {
  readSecret,
  SourceFailure,
  type CredentialSource,
  type RoleRecord,
  type SecretReading,
} from '../source.js';
import { ACCESS_SQL, LOOKUP_SQL, type DatabaseAccess } from './catalog.js';
import { LookupConnections, queryFailure, type LookupTarget } from './connections.js';
import { readProfile, UNKNOWN_PROFILE, type ServerProfile } from './profile.js';

const PROFILE_TTL_MS = 60_000;
/** The name cannot be written in the lookup database's encoding, so no row there can have it. */
const UNTRANSLATABLE = new Set(['22P05', '22021']);
const MISSING: DatabaseAccess = { verdict: 'missing' };

const LEFT_OUT =
  'the role is a superuser, and the lookup leaves those out; to let them in, run the output of "scrampool setup-sql --allow-superusers"';

interface CatalogRow {
  oid: number;
  secret: string | null;
  can_login: boolean;
  left_out: boolean;
  valid_until: number | null;
}

export class QuerySource implements CredentialSource {
  readonly name = 'query';
  readonly timeout: number;
  readonly connections: LookupConnections;
  /** Whether the answers come from PostgreSQL's catalog, and so cover every role and its status. */
  readonly readsCatalog: boolean;
  profile: ServerProfile = UNKNOWN_PROFILE;
  private profileExpiresAt = 0;

  /** `learns`: `auth.learn` is on, so a lookup role that can read no verifier still tells a role's status. */
  constructor(
    private readonly target: LookupTarget,
    private readonly learns = false,
  ) {
    this.timeout = target.settings.timeout;
    this.readsCatalog = target.settings.sql === undefined;
    this.connections = new LookupConnections(target);
  }

  find(role: string, signal: AbortSignal): Promise<RoleRecord | undefined> {
    return this.connections.use(signal, async (client) => {
      if (now() >= this.profileExpiresAt) await this.refreshProfile(client);
      try {
        return await this.lookUp(client, role);
      } catch (error) {
        if (isUntranslatable(error)) return undefined;
        // The function may have come or gone.
        if (this.readsCatalog) this.expireProfile();
        throw error;
      }
    });
  }

  access(role: string, database: string, signal: AbortSignal): Promise<DatabaseAccess> {
    return this.connections.use(signal, async (client) => {
      try {
        const { rows } = await client.query<DatabaseAccess>(ACCESS_SQL, [role, database]);
        return rows[0] ?? MISSING;
      } catch (error) {
        if (isUntranslatable(error)) return MISSING;
        throw error;
      }
    });
  }

  expireProfile(): void {
    this.profileExpiresAt = 0;
  }

  private async refreshProfile(client: pg.Client): Promise<void> {
    try {
      this.profile = await readProfile(client);
    } catch (error) {
      // A custom query may be meant for a server whose catalog is not quite PostgreSQL's.
      if (this.readsCatalog || queryFailure(error).kind === 'unreachable') throw error;
    }
    this.profileExpiresAt = now() + PROFILE_TTL_MS;
  }

  private async lookUp(client: pg.Client, role: string): Promise<RoleRecord | undefined> {
    const { sql, status_only, user, database } = this.target.settings;
    if (sql !== undefined) {
      const { rows } = await client.query<unknown[]>({
        text: sql,
        values: [role],
        rowMode: 'array',
      });
      return customRecord(role, rows);
    }
    const from = status_only ? 'pg_roles' : (this.profile.verifiers ?? (this.learns && 'learning'));
    if (!from) {
      throw new SourceFailure(
        'refused',
        `the lookup role "${user}" can neither call the lookup function in database "${database}" nor read pg_authid; as a superuser, run the output of "scrampool setup-sql --auth-user ${user}" in that database; on a managed service, which has no superuser, use --learn (auth.learn)`,
      );
    }
    const [row] = (await client.query<CatalogRow>(LOOKUP_SQL[from], [role])).rows;
    return row && catalogRecord(row, from);
  }
}

function isUntranslatable(error: unknown): boolean {
  return error instanceof pg.DatabaseError && UNTRANSLATABLE.has(error.code ?? '');
}

function catalogRecord(row: CatalogRow, from: keyof typeof LOOKUP_SQL): RoleRecord {
  return {
    source: 'query',
    ...catalogSecret(row),
    statusOnly: !row.left_out && (from === 'pg_roles' || from === 'learning'),
    oid: row.oid,
    canLogin: row.can_login,
    // VALID UNTIL '-infinity' becomes 1970, which a Date can show.
    validUntil:
      row.valid_until === null || row.valid_until === Infinity
        ? undefined
        : Math.max(0, row.valid_until),
  };
}

/** PostgreSQL takes no other text in rolpassword for a password, so writing `*` there locks a role. */
function catalogSecret({ left_out, secret }: CatalogRow): SecretReading {
  if (left_out) return { secret: undefined, problem: LEFT_OUT };
  const reading = readSecret(secret);
  if (reading.secret?.kind !== 'password') return reading;
  return { secret: undefined, problem: 'rolpassword is neither a SCRAM verifier nor an MD5 hash' };
}

function customRecord(role: string, rows: unknown[][]): RoleRecord | undefined {
  const [row] = rows;
  if (!row) return undefined;
  const [name, secret] = row;
  if (name === null || secret === null) return undefined;
  if (!isText(name) || !isText(secret)) {
    throw new SourceFailure(
      'refused',
      'auth.query.sql must return two columns of text, the name and the secret',
    );
  }
  // These fail like a wrong password: an error of their own would show that the role exists.
  if (rows.length > 1) return unusable('auth.query.sql returned more than one row');
  if (name.toString() !== role) return unusable('auth.query.sql returned the row of another name');
  return { source: 'query', ...readSecret(secret) };
}

function isText(value: unknown): value is string | Buffer {
  return typeof value === 'string' || Buffer.isBuffer(value);
}

function unusable(problem: string): RoleRecord {
  return { source: 'query', secret: undefined, problem };
}
