// Recognises a keyword from its bytes and their hash, without making a string. `keywordOf` is the lookup,
// and `hashOf` gives any name the hash that the lexer would.

/** The words that must be recognised as they stream by. All others are read from recorded tokens. */
// prettier-ignore
const KEYWORDS = [
  'select', 'with', 'values', 'table', 'insert', 'update', 'delete', 'merge',
  'set', 'reset', 'discard', 'listen', 'unlisten', 'notify', 'load', 'do', 'call',
  'prepare', 'execute', 'deallocate', 'declare', 'explain', 'analyze',
  'create', 'alter', 'drop', 'grant', 'revoke', 'comment', 'security', 'truncate',
  'lock', 'reindex', 'refresh', 'cluster', 'reassign',
  'as', 'into', 'only', 'for', 'share', 'key', 'no', 'in', 'on', 'commit', 'atomic',
  'begin', 'end', 'if', 'elsif', 'elseif', 'case', 'when', 'then', 'else', 'exception',
  'while', 'foreach', 'loop', 'open', 'return', 'query', 'uescape', 'pg_temp', 'pg_settings',
  'pg_prepared_statements', 'pg_listening_channels',
  'pg_catalog', 'nextval', 'setval',
  'rollback', 'abort', 'pg_cancel_backend', 'pg_terminate_backend',
  'show', 'current_setting', 'nullif', 'coalesce', 'ts_rewrite',
  'table_to_xml', 'table_to_xml_and_xmlschema', 'schema_to_xml', 'schema_to_xml_and_xmlschema',
  'database_to_xml', 'database_to_xml_and_xmlschema',
  'copy', 'from', 'binary', 'vacuum', 'start', 'savepoint', 'release', 'close', 'fetch', 'move',
  'set_config', 'currval', 'lastval', 'setseed', 'pg_notify', 'set_limit', 'isn_weak',
  'query_to_xml', 'query_to_xml_and_xmlschema', 'ts_stat', 'dblink_connect', 'dblink_connect_u',
  'pg_backup_start', 'pg_start_backup', 'pg_replication_origin_session_setup',
  'pg_create_physical_replication_slot', 'pg_create_logical_replication_slot',
  'pg_copy_physical_replication_slot', 'pg_copy_logical_replication_slot',
  'pg_advisory_lock', 'pg_advisory_lock_shared',
  'pg_try_advisory_lock', 'pg_try_advisory_lock_shared',
  'pg_input_is_valid', 'pg_input_error_info',
  'domain_in', 'record_in', 'array_in', 'range_in', 'multirange_in',
  'checkpoint', 'import', 'analyse',
  'where', 'having', 'and', 'or', 'not', 'is', 'between', 'limit', 'offset', 'by', 'to', 'array',
  'null', 'true', 'false', 'default',
  'pg_advisory_unlock', 'pg_advisory_unlock_shared', 'pg_advisory_unlock_all',
] as const;

/** These are interned strings, so comparing two costs no more than comparing numbers. */
export type Keyword = (typeof KEYWORDS)[number] | '';

export function roll(hash: number, value: number): number {
  return (Math.imul(hash, 16_777_619) + value) & 0x3fff_ffff;
}

export function hashOf(name: string): number {
  return Buffer.from(name, 'latin1').reduce(roll, 0);
}

const SLOT_MASK = 1023;
const SLOTS = Array.from({ length: SLOT_MASK + 1 }, (): Keyword => '');
for (const keyword of KEYWORDS) {
  let slot = hashOf(keyword) & SLOT_MASK;
  while (SLOTS[slot] !== '') slot = (slot + 1) & SLOT_MASK;
  SLOTS[slot] = keyword;
}

function spells(bytes: Uint8Array, length: number, word: string): boolean {
  if (word.length !== length) return false;
  for (let at = 0; at < length; at++) if (bytes[at] !== word.charCodeAt(at)) return false;
  return true;
}

export function keywordOf(bytes: Uint8Array, length: number, hash: number): Keyword {
  for (let slot = hash & SLOT_MASK; ; slot = (slot + 1) & SLOT_MASK) {
    const keyword = SLOTS[slot]!;
    if (keyword === '' || spells(bytes, length, keyword)) return keyword;
  }
}
