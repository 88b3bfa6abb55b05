import { PG_MAJOR } from '../support/index.js';
import { OWN_NUMBER as OWN } from './requests.js';

/** Run by the database's owner. `reader` is a role that the clients may assume. */
export const schema = (reader: string) => `
  CREATE SCHEMA one; CREATE SCHEMA two;
  CREATE TABLE place AS SELECT 'public' AS name;
  CREATE TABLE one.place AS SELECT 'one' AS name;
  CREATE TABLE two.place AS SELECT 'two' AS name;
  CREATE TABLE ledger (client int, amount int CHECK (amount > 0));
  CREATE TABLE evolving AS SELECT 1 AS first;
  CREATE TABLE two.evolving AS SELECT 'other' AS shape;
  CREATE TABLE secrets AS SELECT tenant FROM unnest('{a,b,c}'::text[]) tenant;
  ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
  CREATE POLICY own ON secrets USING (tenant = current_setting('app.tenant', true));
  GRANT USAGE ON SCHEMA one, two TO ${reader};
  GRANT ALL ON ALL TABLES IN SCHEMA public, one, two TO ${reader}`;

const SETTINGS = [
  ...['work_mem', 'search_path', 'TimeZone', 'DateStyle', 'application_name', 'xmloption', 'role'],
  ...['statement_timeout', 'extra_float_digits', 'password_encryption', 'client_encoding'],
  ...['default_transaction_isolation', 'default_transaction_read_only', 'geqo_effort'],
];

/**
 * All that a session can see of its state. An unset custom setting may read as '' or as NULL,
 * which docs/reference/compatibility.md lists as a difference.
 */
export const OBSERVE = `SELECT ${SETTINGS.map((name) => `current_setting('${name}')`).join(', ')},
  current_user, session_user, chr(233), (SELECT array_agg(tenant) FROM public.secrets),
  coalesce(current_setting('app.tenant', true), ''), coalesce(current_setting('app.other', true), ''),
  (SELECT array_agg(classid || '.' || objid ORDER BY classid, objid) FROM pg_locks
   WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
  (SELECT array_agg(relname ORDER BY relname) FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
  (SELECT array_agg(name ORDER BY name) FROM pg_cursors WHERE is_holdable)`;

export const startups = (reader: string): Record<string, string>[] => [
  {},
  { application_name: 'first' },
  { search_path: 'one,public', TimeZone: 'Asia/Tokyo', extra_float_digits: '2' },
  { options: '-c work_mem=7MB --app.tenant=c', DateStyle: 'German' },
  { client_encoding: 'latin1', statement_timeout: '600000' },
  // These releases forget it in DISCARD ALL, and the pool does not.
  ...(PG_MAJOR >= 12 ? [{ role: reader }] : []),
];

export const READS = [
  OBSERVE,
  'SELECT * FROM place',
  `SELECT timestamptz '2020-01-02 03:04', date '01/02/2020', 0.1::float8 + 0.2`,
  'SELECT generate_series(1, 3)',
  "SELECT current_setting('work_mem'), current_user",
  'SELECT 1 / 0',
];

export const BASICS = [
  ...READS,
  `INSERT INTO public.ledger VALUES (${OWN}, 1)`,
  'SELECT count(*) FROM public.ledger',
  'SHOW work_mem',
  'SELEC',
  '',
];

export const TRANSACTIONS = [
  ...['BEGIN', 'BEGIN', 'COMMIT', 'COMMIT', 'ROLLBACK', 'ROLLBACK'],
  ...['SAVEPOINT s', 'ROLLBACK TO s', 'RELEASE s', 'SET TRANSACTION READ ONLY'],
];

export const RESETS = ['RESET ALL', 'DISCARD ALL'];

export const settings = (reader: string) => [
  ...RESETS,
  ...["SET work_mem = '5MB'", "SET LOCAL work_mem = '6MB'", "SET work_mem = 'much'"],
  ...['RESET work_mem', 'SET work_mem TO DEFAULT', 'SET work_mem FROM CURRENT'],
  ...["SET app.tenant = 'a'", "SET LOCAL app.tenant = 'b'", 'RESET app.tenant'],
  ...[`SET "App".other TO 'it''s \\ odd'`, "SET app.other = ''", "SET app.other = E'\\u00e9'"],
  "SELECT set_config('app.tenant', 'b', false)",
  "SELECT pg_catalog.set_config('app.tenant', 'a', true)",
  "SELECT set_config('work_mem', NULL, false)",
  "SELECT set_config('TimeZone', NULL, false) IS NULL",
  ...['SET LOCAL search_path TO DEFAULT', 'SHOW search_path', 'DO $$ BEGIN RESET work_mem; END $$'],
  "SELECT name, setting, lower(reset_val) FROM pg_settings WHERE name IN ('work_mem', 'TimeZone') ORDER BY 1",
  "UPDATE pg_settings SET setting = '9' WHERE name = 'geqo_effort'",
  "DO $$ BEGIN IF true THEN SET app.tenant = 'c'; END IF; END $$",
  "DO $$ BEGIN SET work_mem = '9MB'; RAISE 'undone'; EXCEPTION WHEN others THEN NULL; END $$",
  ...[
    'SET search_path = two, public',
    "SET SCHEMA 'one'",
    "SET search_path = ''",
    'SET search_path = pg_temp, public',
    'RESET search_path',
  ],
  ...["SET TIME ZONE 'America/Lima'", 'SET TIME ZONE -3', 'SET TIME ZONE LOCAL'],
  ...["SET DateStyle = 'SQL, DMY'", 'SET DateStyle = YMD', 'RESET DateStyle'],
  ...["SET NAMES 'LATIN1'", 'RESET client_encoding', 'SET standard_conforming_strings = off'],
  ...["SET application_name = 'renamed'", 'RESET application_name', 'SET XML OPTION DOCUMENT'],
  ...[`SET ROLE ${reader}`, `SET LOCAL ROLE ${reader}`, 'SET ROLE NONE', 'RESET ROLE'],
  ...[`SET SESSION AUTHORIZATION ${reader}`, 'RESET SESSION AUTHORIZATION'],
  'SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY',
  'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE',
  ...["SET password_encryption = 'md5'", 'SET extra_float_digits = 0'],
];

/** What a prepared statement depends on. */
export const PARSE_SETTINGS = [
  ...['SET search_path = two', 'RESET search_path', "SET TIME ZONE 'America/Lima'"],
  ...['SET LOCAL search_path = one', "SET DateStyle = 'ISO, DMY'"],
];

export const STATEMENT_NAMES = ['a', 'b'];

export const PREPARED = [
  ...['DEALLOCATE ALL', 'DISCARD ALL'],
  'SELECT (name, statement, parameter_types, from_sql)::text FROM pg_prepared_statements ORDER BY 1',
  ...STATEMENT_NAMES.flatMap((name) => [
    `PREPARE ${name} AS SELECT * FROM place`,
    `PREPARE ${name} AS SELECT * FROM evolving`,
    `PREPARE ${name} (int) AS SELECT $1 + 1`,
    `PREPARE ${name} AS SELECT set_config('app.tenant', 'b', false)`,
    ...[`EXECUTE ${name}`, `EXECUTE ${name} (1)`, `DEALLOCATE ${name}`],
  ]),
];

export const PINS = [
  ...['DISCARD ALL', 'DISCARD TEMP', 'SELECT pg_advisory_unlock_all()', 'CLOSE ALL'],
  ...[`SELECT pg_advisory_lock(${OWN}, 1)`, `SELECT pg_advisory_unlock(${OWN}, 1)`],
  ...[`SELECT pg_try_advisory_lock_shared(${OWN}, 2)`, `SELECT pg_advisory_xact_lock(${OWN}, 3)`],
  `SELECT pg_advisory_unlock_shared(${OWN}, 2)`,
  `CREATE TEMP TABLE scratch AS SELECT ${OWN} AS n`,
  'CREATE TEMP TABLE brief (n int) ON COMMIT DROP',
  ...['SELECT 1 AS n INTO TEMP scratch', 'SELECT n + 0 FROM scratch', 'DROP TABLE scratch'],
  'DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 9)',
  ...['DECLARE c CURSOR FOR SELECT 1', 'FETCH 2 c', 'CLOSE c'],
];

export const NOTIFICATIONS = [
  ...['LISTEN x', 'LISTEN x', 'LISTEN "Y"', 'UNLISTEN x', 'UNLISTEN *', 'DISCARD ALL'],
  'SELECT * FROM pg_listening_channels() ORDER BY 1',
  ...[`NOTIFY x, 'from ${OWN}'`, 'NOTIFY x', `SELECT pg_notify('Y', 'from ${OWN}')`],
];

/** What generated routines depend on, or have to be undone by. */
export const AROUND_ROUTINES = [
  ...['DISCARD ALL', "SET app.tenant = 'c'", "SET work_mem = '5MB'", `NOTIFY x, 'from ${OWN}'`],
  ...[`PREPARE mine AS INSERT INTO public.ledger VALUES (${OWN}, 2)`, 'DEALLOCATE mine'],
];

/** Statements with parameters, and values for them. */
export const PARAMETERIZED: [string, (string | null)[]][] = [
  ['SELECT $1::int + 1', ['41']],
  ['SELECT $1::int + 1', ['no number']],
  ['SELECT $1::timestamptz', ['2020-01-02 03:04']],
  ['SELECT set_config($1, $2, false)', ['app.tenant', 'a']],
  ['SELECT set_config($1, $2, false)', ['work_mem', null]],
  ['SELECT set_config($1, $2, $3)', ['app.other', 'bound', 'f']],
  ['SELECT set_config($1, $2, $3)', ['app.tenant', 'c', 'true']],
];
