// The SQL that the lookup role runs, and the names of what `setup-sql` installs.

/**
 * What `setup-sql` installs is a stored format: it outlives the release that wrote it, and replicas
 * of two releases share it during an upgrade. A change to a function's arguments or columns takes a
 * new suffix, installed beside the old one.
 */
export const SCHEMA = 'scrampool';
export const LOOKUP_FUNCTION = 'lookup_v1';
export const PROFILE_FUNCTION = 'mock_profile_v1';

/** All our SQL runs under this, so that nobody's own table or operator can stand in for the catalog's. */
export const SAFE_SEARCH_PATH = 'pg_catalog, pg_temp';

/** What our lookups need, whatever the lookup role or its database has by default. */
export const CATALOG_SETTINGS = {
  search_path: SAFE_SEARCH_PATH,
  // No conversion: a login's names are compared byte by byte, in catalogs that all encodings share.
  client_encoding: 'SQL_ASCII',
  // A standby refuses serializable.
  default_transaction_isolation: 'read committed',
  // Fewer digits would round VALID UNTIL.
  extra_float_digits: '1',
} as const;

/** How many login roles have a verifier of each iteration count and salt length. */
export const SHAPES_SQL = `SELECT part[1]::bigint AS iterations,
           length(rtrim(part[2], '=')) * 3 / 4 AS salt_bytes, count(*) AS roles
    FROM pg_authid, regexp_match(rolpassword, '^SCRAM-SHA-256[$]([0-9]{1,10}):([^$]+)') AS part
    WHERE rolcanlogin AND part IS NOT NULL
    GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 16`;

/**
 * The functions count only if their owner and the schema's could read the verifiers anyway. Whoever
 * else may create a schema could otherwise vouch for any password, or run code as the lookup role.
 */
export const PROBE_SQL = `SELECT
  (SELECT count(*) = 2 FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
   WHERE n.nspname = '${SCHEMA}' AND p.proname IN ('${LOOKUP_FUNCTION}', '${PROFILE_FUNCTION}')
     AND p.prosecdef
     AND has_schema_privilege(n.oid, 'USAGE') AND has_function_privilege(p.oid, 'EXECUTE')
     AND has_column_privilege(p.proowner, 'pg_authid', 'rolpassword', 'SELECT')
     AND has_column_privilege(n.nspowner, 'pg_authid', 'rolpassword', 'SELECT')) AS installed,
  has_table_privilege('pg_authid', 'SELECT') AS reads_authid,
  current_setting('scram_iterations', true) AS iterations`;

export const PROFILE_SQL = `SELECT * FROM ${SCHEMA}.${PROFILE_FUNCTION}()`;

const MILLISECONDS = (column: string): string => `extract(epoch FROM ${column})::float8 * 1000`;

function catalogLookup(secret: string, table: string, leftOut = 'false'): string {
  return `SELECT oid, ${secret} AS secret, rolcanlogin AS can_login, ${leftOut} AS left_out,
    ${MILLISECONDS('rolvaliduntil')} AS valid_until FROM ${table} WHERE rolname = $1`;
}

/** Each takes the role's name and returns the same columns. */
export const LOOKUP_SQL = {
  function: `SELECT role_oid AS oid, secret, can_login, left_out,
    ${MILLISECONDS('valid_until')} AS valid_until FROM ${SCHEMA}.${LOOKUP_FUNCTION}($1::name)`,
  pg_authid: catalogLookup('rolpassword', 'pg_authid'),
  pg_roles: catalogLookup('NULL', 'pg_roles'),
  // Stands in for the function, so a dropped function does not let superusers be learned.
  learning: catalogLookup('NULL', 'pg_roles', 'rolsuper'),
} as const;

export interface DatabaseAccess {
  readonly verdict:
    'allowed' | 'missing' | 'invalid' | 'closed' | 'denied' | 'role-limit' | 'database-limit';
  /** Whether a session may begin as a superuser's. One with a default `role` may. */
  readonly superuser?: boolean;
  /** A digest of what a session begins with: SUPERUSER, the defaults, and the right to a default `role`. */
  readonly defaults?: string;
  /** When the catalog was asked, by `now()`. Undefined if it was not. */
  readonly readAt?: number;
}

/** After `ALTER ROLE u SET role = admin; REVOKE admin FROM u`, a login warns and stays `u`. */
const MAY_TAKE_ROLE = `coalesce((SELECT concat(taken.oid, pg_has_role(r.oid, taken.oid,
    CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END))
  FROM pg_roles taken WHERE 'role=' || taken.rolname = ANY (setconfig)), '')`;

/**
 * Takes expressions for a role and a database, and has no row for a missing database. Any role may ask
 * this. A limit of -2 is left by an interrupted DROP DATABASE. A role that does not exist is for the
 * server to refuse.
 */
export const accessSql = (role: string, database: string): string => `SELECT CASE
    WHEN datconnlimit = -2 THEN 'invalid'
    WHEN NOT datallowconn THEN 'closed'
    WHEN NOT has_database_privilege(r.oid, d.oid, 'CONNECT') THEN 'denied'
    WHEN NOT rolsuper AND rolconnlimit = 0 THEN 'role-limit'
    WHEN NOT rolsuper AND datconnlimit = 0 THEN 'database-limit'
    ELSE 'allowed' END AS verdict,
    rolsuper IS TRUE OR EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting
      WHERE setdatabase IN (0, d.oid) AND setrole IN (0, r.oid) AND setting LIKE 'role=%') AS superuser,
    (SELECT concat(r.rolsuper, hashtext(string_agg(concat(setdatabase <> 0, setrole <> 0, setconfig), ''
        ORDER BY setdatabase, setrole) || string_agg(${MAY_TAKE_ROLE}, '' ORDER BY setdatabase, setrole)))
      FROM pg_db_role_setting WHERE setdatabase IN (0, d.oid) AND setrole IN (0, r.oid)) AS defaults,
    r.oid AS role_oid
  FROM pg_database d LEFT JOIN pg_roles r ON rolname = ${role} WHERE datname = ${database}`;

export const ACCESS_SQL: string = accessSql('$1', '$2');
