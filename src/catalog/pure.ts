// What is known to have no effect, among the code that cannot be read: PostgreSQL's own functions and
// views, and functions in C. A read that reaches anything else is never sent twice, nor to a standby.

import { Hazard } from '../sql/findings.js';

const words = (list: string): ReadonlySet<string> => new Set(list.trim().split(/\s+/));

/** These give the same answer on a standby. Not every release has them all. */
export const PURE_FUNCTIONS = words(`
  now transaction_timestamp statement_timestamp clock_timestamp timeofday age overlaps extract
  date_part date_trunc date_add date_subtract timezone timestamptz make_timestamptz generate_series
  to_char to_date to_number to_timestamp pg_sleep pg_sleep_for pg_sleep_until

  concat concat_ws format quote_literal quote_nullable length convert convert_from convert_to
  array_to_string enum_first enum_last enum_range gen_random_uuid uuidv4 uuidv7 xml_is_well_formed
  pg_typeof pg_column_size pg_size_pretty pg_size_bytes pg_collation_for pg_input_is_valid

  to_json array_to_json row_to_json json_build_array json_build_object json_agg json_agg_strict
  json_object_agg json_object_agg_strict json_object_agg_unique json_object_agg_unique_strict
  json_populate_record json_populate_recordset json_to_record json_to_recordset
  to_jsonb jsonb_build_array jsonb_build_object jsonb_agg jsonb_agg_strict jsonb_object_agg
  jsonb_populate_record jsonb_populate_recordset jsonb_to_record jsonb_to_recordset
  jsonb_path_exists_tz jsonb_path_match_tz jsonb_path_query_tz jsonb_path_query_array_tz
  jsonb_path_query_first_tz

  to_tsvector json_to_tsvector jsonb_to_tsvector to_tsquery plainto_tsquery phraseto_tsquery
  websearch_to_tsquery ts_headline get_current_ts_config

  current_database current_schema current_schemas current_user session_user getdatabaseencoding
  pg_client_encoding pg_encoding_to_char pg_has_role row_security_active has_table_privilege
  has_column_privilege has_any_column_privilege has_schema_privilege has_database_privilege
  has_function_privilege has_sequence_privilege has_type_privilege

  format_type obj_description col_description shobj_description aclexplode to_regclass to_regtype
  to_regproc to_regprocedure to_regnamespace to_regrole pg_table_is_visible pg_type_is_visible
  pg_function_is_visible pg_get_expr pg_get_constraintdef pg_get_indexdef pg_get_viewdef
  pg_get_triggerdef pg_get_functiondef pg_get_function_arguments pg_get_function_result
  pg_get_function_identity_arguments pg_get_partkeydef pg_get_serial_sequence pg_get_userbyid
  pg_get_keywords
`);

/** These have no effect, but describe the host or the backend. `random` follows the session's seed. */
export const HOST_FUNCTIONS = words(`
  version pg_is_in_recovery pg_backend_pid pg_postmaster_start_time inet_server_addr inet_server_port
  inet_client_addr inet_client_port pg_relation_size pg_table_size pg_indexes_size
  pg_total_relation_size pg_database_size random random_normal
`);

/** Finds `now()` and its keywords, such as CURRENT_DATE, in SQL. It errs toward a match. */
export const READS_START_TIME =
  /\b(now|today|current_(timestamp|time|date)|localtime(stamp)?|transaction_timestamp|age(?=\s*\())\b/i;
const START_TIME_FUNCTIONS = words('now transaction_timestamp age');

/** The scanner judges each call of these by its arguments. */
const JUDGED_BY_SCANNER = words('current_setting set_config');

/**
 * `isPlain` says that PostgreSQL labels the function immutable, or that an operator or cast of its own
 * calls it. Among the `pg_` functions the label is not enough: `pg_walfile_name` fails on a standby.
 */
export function hazardsOfBuiltin(name: string, isPlain: boolean): number {
  if (START_TIME_FUNCTIONS.has(name)) return Hazard.StartTime;
  if (PURE_FUNCTIONS.has(name) || JUDGED_BY_SCANNER.has(name)) return 0;
  if (HOST_FUNCTIONS.has(name)) return Hazard.HostState;
  return isPlain && !/^pg_(?!lsn)/.test(name) ? 0 : Hazard.Function;
}

/** The views of pg_catalog that only read its tables. The others show a host's memory or files. */
const CATALOG_VIEWS = words(`
  pg_tables pg_views pg_matviews pg_indexes pg_rules pg_policies pg_roles pg_user pg_group pg_shadow
  pg_stats pg_stats_ext pg_stats_ext_exprs pg_seclabels pg_user_mappings pg_publication_tables
`);

export function hazardsOfSystemView(name: string): number {
  return CATALOG_VIEWS.has(name) ? 0 : Hazard.SystemView;
}

/** Libraries of types and computations, whose immutable and stable functions are what they claim. */
const PURE_LIBRARIES = words(`
  _int btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore isn ltree pg_trgm pgcrypto
  seg unaccent uuid-ossp vector postgis
`);

/** Of those libraries, the functions that are volatile only because their result is random. */
export const PURE_VOLATILE_FUNCTIONS = words(`
  gen_random_uuid gen_random_bytes gen_salt pgp_sym_encrypt pgp_sym_encrypt_bytea
  uuid_generate_v1 uuid_generate_v1mc uuid_generate_v4
`);

/** `library` is as in `pg_proc.probin`: `$libdir/postgis-3`. */
export function hazardsOfC(library: string, name: string, isVolatile: boolean): number {
  const isKnown = PURE_LIBRARIES.has(library.replace(/^\$libdir\/|-[\d.]+$/g, ''));
  return isKnown && (!isVolatile || PURE_VOLATILE_FUNCTIONS.has(name)) ? 0 : Hazard.Function;
}
