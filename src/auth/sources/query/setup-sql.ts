// The SQL that `scrampool setup-sql` prints, which installs the lookup functions.

import pg from 'pg';
import { dollarTag } from '../../../session/sql.js';
import {
  LOOKUP_FUNCTION,
  PROFILE_FUNCTION,
  SAFE_SEARCH_PATH,
  SCHEMA,
  SHAPES_SQL,
} from './catalog.js';

export interface SetupOptions {
  readonly authUser: string;
  readonly allowSuperusers: boolean;
}

const LOOKUP = `${SCHEMA}.${LOOKUP_FUNCTION}`;
const PROFILE = `${SCHEMA}.${PROFILE_FUNCTION}`;
const SECRET_TABLE = `${SCHEMA}.mock_secret`;

/** One statement, so that it applies whole or not at all, however it is run. */
export function setupSql({ authUser, allowSuperusers }: SetupOptions): string {
  const quote = dollarTag('setup', authUser);
  const leftOut = allowSuperusers ? 'false' : 'rolsuper';

  return `-- Installs scrampool's lookup functions. Run it as a superuser in the database that
-- auth.query.database names (default: postgres). It is safe to run again.
DO ${quote}
DECLARE
  auth_user CONSTANT text := ${pg.escapeLiteral(authUser).trim()};
  first_run boolean;
  unwanted record;
BEGIN
  PERFORM pg_catalog.set_config('search_path', '${SAFE_SEARCH_PATH}', true);
  IF NOT has_table_privilege('pg_authid', 'SELECT') THEN
    RAISE EXCEPTION 'role "%" may not read pg_authid', current_user
      USING HINT = 'Run this as a superuser. Where there is none, as on a managed service, skip this step and run scrampool with --learn.';
  END IF;
  IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = auth_user) THEN
    RAISE EXCEPTION 'role "%" does not exist', auth_user
      USING HINT = 'Create the lookup role first, with LOGIN and no other privilege.';
  END IF;

  -- Whoever owns the schema or anything in it could vouch for any password.
  IF EXISTS (
    SELECT FROM pg_namespace n, pg_roles r
    WHERE n.nspname = '${SCHEMA}' AND NOT r.rolsuper AND r.rolname <> current_user
      AND (r.oid = n.nspowner
        OR r.oid IN (SELECT proowner FROM pg_proc WHERE pronamespace = n.oid)
        OR r.oid IN (SELECT relowner FROM pg_class WHERE relnamespace = n.oid))
  ) THEN
    RAISE EXCEPTION 'schema "${SCHEMA}", or something in it, belongs to a role that is not a superuser'
      USING HINT = 'Drop or rename that schema, or use another auth.query.database.';
  END IF;

  first_run := NOT EXISTS (
    SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE n.nspname = '${SCHEMA}' AND p.proname = '${LOOKUP_FUNCTION}');
  IF to_regnamespace('${SCHEMA}') IS NULL THEN
    CREATE SCHEMA ${SCHEMA};
  END IF;

  -- Unknown roles get salts made from this, the same on every replica and after a restart.
  IF to_regclass('${SECRET_TABLE}') IS NULL THEN
    CREATE TABLE ${SECRET_TABLE} (secret text PRIMARY KEY);
  END IF;
  IF NOT EXISTS (SELECT FROM ${SECRET_TABLE}) THEN
    IF to_regprocedure('gen_random_uuid()') IS NOT NULL THEN
      INSERT INTO ${SECRET_TABLE} VALUES (concat(gen_random_uuid(), gen_random_uuid()));
    ELSE
      INSERT INTO ${SECRET_TABLE} VALUES (md5(concat(random(), random(), clock_timestamp())));
    END IF;
  END IF;

  CREATE OR REPLACE FUNCTION ${LOOKUP}(role_name name)
  RETURNS TABLE (role_oid oid, secret text, can_login boolean, valid_until timestamptz, left_out boolean)
  LANGUAGE sql STABLE STRICT SECURITY DEFINER SET search_path = ${SAFE_SEARCH_PATH}
  AS $body$
    SELECT oid, CASE WHEN NOT ${leftOut} THEN rolpassword END, rolcanlogin, rolvaliduntil, ${leftOut}
    FROM pg_authid WHERE rolname = role_name
  $body$;

  CREATE OR REPLACE FUNCTION ${PROFILE}()
  RETURNS TABLE (mock_secret text, iterations bigint, salt_bytes integer, roles bigint)
  LANGUAGE sql STABLE SECURITY DEFINER SET search_path = ${SAFE_SEARCH_PATH}
  AS $body$
    SELECT * FROM (SELECT min(secret) FROM ${SECRET_TABLE}) AS stored LEFT JOIN (
    ${SHAPES_SQL}
    ) AS shapes ON true
  $body$;

  REVOKE ALL ON SCHEMA ${SCHEMA} FROM PUBLIC;
  REVOKE ALL ON TABLE ${SECRET_TABLE} FROM PUBLIC;
  REVOKE ALL ON FUNCTION ${LOOKUP}(name), ${PROFILE}() FROM PUBLIC;

  -- ALTER DEFAULT PRIVILEGES may have granted the new objects to others.
  FOR unwanted IN
    SELECT DISTINCT grantee::regrole AS role FROM pg_default_acl, aclexplode(defaclacl)
    WHERE first_run AND grantee <> 0 AND pg_get_userbyid(grantee) <> current_user
  LOOP
    EXECUTE format('REVOKE ALL ON SCHEMA ${SCHEMA} FROM %s', unwanted.role);
    EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA ${SCHEMA} FROM %s', unwanted.role);
    EXECUTE format('REVOKE ALL ON ALL FUNCTIONS IN SCHEMA ${SCHEMA} FROM %s', unwanted.role);
  END LOOP;

  EXECUTE format('GRANT USAGE ON SCHEMA ${SCHEMA} TO %I', auth_user);
  EXECUTE format('GRANT EXECUTE ON FUNCTION ${LOOKUP}(name), ${PROFILE}() TO %I', auth_user);
END
${quote};
`;
}
