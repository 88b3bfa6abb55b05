// The SQL that reads a database's catalog. Every role may run it, on a standby too, and it locks no
// table of the user's. It runs with `search_path` set to pg_catalog.

import { FIRST_USER_OID } from '../protocol/codes.js';
import { Hazard } from '../sql/findings.js';
import { Use } from '../sql/mentions.js';
import { treePattern } from './bodies.js';
import type { Builtins } from './builtins.js';

/** A longer body or stored expression counts as unreadable. */
export const MAX_CODE_BYTES = 1 << 20;

/** In place of a use, for code that runs with no name in the text. */
export const Unnamed = { Statement: 'statement', Ddl: 'ddl', Parameter: 'parameter' } as const;

const USER = `oid >= ${FIRST_USER_OID}`;
// Temporary objects come and go all the time, and only their own session can reach them.
const TEMP_RELATIONS = `(SELECT oid FROM pg_class WHERE ${USER} AND relpersistence = 't')`;
const TEMP_SCHEMAS = `(SELECT oid FROM pg_namespace WHERE nspname ~ '^pg_temp_')`;
const LASTING_ROUTINE = `pronamespace NOT IN ${TEMP_SCHEMAS}`;

const nameIn = (catalog: string, column: string, oid: string, condition = 'true'): string =>
  `(SELECT ${column}::text FROM ${catalog} n WHERE n.oid = ${oid} AND ${condition})`;
const relation = (oid: string): string =>
  nameIn('pg_class', 'relname', oid, "relpersistence <> 't'");
const routine = (oid: string): string => nameIn('pg_proc', 'proname', oid);
const operator = (oid: string): string => nameIn('pg_operator', 'oprname', oid);
const type = (oid: string): string => nameIn('pg_type', 'typname', oid);
const isCatalog = (column: string, catalog: string): string => `${column} = '${catalog}'::regclass`;

// ## Fingerprints

const VERSION = 'xmin::text::int8';
const sumOf = (value: string, rows: string): string =>
  `(SELECT count(*) || ':' || coalesce(sum(${value}), 0) FROM ${rows})`;
const versionsOf = (catalog: string, owner: string): string =>
  sumOf(VERSION, `${catalog} WHERE ${USER} AND ${owner} NOT IN (SELECT oid FROM temp)`);
const newestOf = (catalog: string, owner: string): string =>
  `(SELECT max(oid::int8) FROM (SELECT oid FROM ${catalog} o WHERE NOT EXISTS ` +
  `(SELECT FROM pg_class c WHERE c.oid = o.${owner} AND c.relpersistence = 't' OFFSET 0) ` +
  'ORDER BY oid DESC LIMIT 1) newest)';
const dependentsOf = (catalog: string): string =>
  `pg_depend WHERE ${isCatalog('refclassid', catalog)} AND refobjid >= ${FIRST_USER_OID} AND deptype = 'n'`;

/** The catalogs that hold code. Their size does not grow with the number of tables. */
const CODE = [
  sumOf(VERSION, `pg_proc WHERE ${USER} AND ${LASTING_ROUTINE}`),
  ...['pg_rewrite', 'pg_policy', 'pg_event_trigger', 'pg_cast', 'pg_operator', 'pg_amproc'].map(
    (catalog) => sumOf(VERSION, `${catalog} WHERE ${USER}`),
  ),
];

/** All else that the closure reads. A TRUNCATE rewrites a row of pg_class, so its version is not used. */
const TABLES = [
  sumOf(
    "oid::int8 * (1 + (relpersistence = 'u')::int) + hashname(relname)",
    `pg_class WHERE ${USER} AND relpersistence <> 't'`,
  ),
  versionsOf('pg_trigger', 'tgrelid'),
  versionsOf('pg_attrdef', 'adrelid'),
  versionsOf('pg_constraint', 'conrelid'),
  sumOf(VERSION, `pg_type WHERE ${USER} AND typtype IN ('d', 'r')`),
  sumOf(VERSION, 'pg_inherits WHERE inhrelid NOT IN (SELECT oid FROM temp)'),
  sumOf(VERSION, `${dependentsOf('pg_type')} AND objid NOT IN (SELECT oid FROM temp)`),
];

/** Sees what is attached to a table without a pass over all tables. It misses renames and ATTACH. */
const ATTACHMENTS = [
  sumOf('objid::int8 + refobjid::int8', dependentsOf('pg_proc')),
  newestOf('pg_class', 'oid'),
  newestOf('pg_trigger', 'tgrelid'),
  newestOf('pg_attrdef', 'adrelid'),
  newestOf('pg_constraint', 'conrelid'),
];

const fingerprint = (label: string, parts: readonly string[]): string =>
  `SELECT '${label}', concat_ws(' ', ${parts.join(', ')})`;

/** Each gives one row: its label, and a value that changes when what it covers does. */
export const FINGERPRINT_SQL = {
  code: fingerprint('code', CODE),
  tables: `WITH temp AS ${TEMP_RELATIONS} ${fingerprint('tables', TABLES)}`,
  attachments: fingerprint('attachments', ATTACHMENTS),
} as const;

/**
 * While this is the same, nothing has been committed in any database of the server. A standby's snapshot
 * lists no running transactions and so can hide a commit, so there the value is always new.
 */
export const SNAPSHOT_SQL = `SELECT 'snapshot', CASE WHEN pg_catalog.pg_is_in_recovery()
  THEN pg_catalog.clock_timestamp()::pg_catalog.text
  ELSE pg_catalog.txid_current_snapshot()::pg_catalog.text END`;

// ## Routines

/** Columns: name, language, body, library, volatility, argument types, SET clauses, traits. */
const ROUTINES = `SELECT 'routine', proname::text, lanname::text,
    CASE WHEN lanname = 'internal' THEN coalesce((SELECT min(b.proname::text) FROM pg_proc b
        WHERE b.oid < ${FIRST_USER_OID} AND b.prosrc = p.prosrc AND p.prosrc <> 'aggregate_dummy'), '')
      WHEN octet_length(prosrc) <= ${MAX_CODE_BYTES} THEN prosrc END,
    probin, provolatile::text, proargtypes::text,
    (SELECT string_agg(split_part(c, '=', 1), ' ') FROM unnest(proconfig) c),
    concat(CASE WHEN prosecdef THEN 'd' END,
      CASE WHEN pronargs > 0 AND pronargs - pronargdefaults <= 1 THEN 'f' END)
  FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE p.${USER} AND ${LASTING_ROUTINE}`;

// ## What leads to what

const { Name, Call, Write } = Use;
const RULE_USE = `CASE WHEN ev_type = '1' AND ${nameIn('pg_class', 'relkind', 'ev_class')} = 'v' THEN ${Name} ELSE ${Write} END`;
const POLICY_USE = `CASE WHEN polcmd IN ('a', 'd') THEN ${Write} ELSE ${Name} END`;
const CONSTRAINT_USE = `CASE WHEN conrelid = 0 THEN ${Name} ELSE ${Write} END`;
const CONSTRAINT_OWNER = `coalesce(${relation('conrelid')}, ${type('contypid')})`;

/** What each of the user's objects refers to. Of types, only those that can hold a domain matter. */
const REFERENCES = `SELECT classid, objid, ${isCatalog('refclassid', 'pg_class')} AS is_relation,
    ${isCatalog('refclassid', 'pg_type')} AS is_type,
    CASE WHEN ${isCatalog('refclassid', 'pg_proc')} THEN ${Call} ELSE ${Name} END AS use,
    CASE WHEN ${isCatalog('refclassid', 'pg_proc')} THEN ${routine('refobjid')}
      WHEN ${isCatalog('refclassid', 'pg_operator')} THEN ${operator('refobjid')}
      WHEN ${isCatalog('refclassid', 'pg_class')} THEN ${relation('refobjid')}
      ELSE (SELECT t.typname::text FROM pg_type given JOIN pg_type t
        ON t.oid = CASE WHEN given.typelem = 0 THEN given.oid ELSE given.typelem END
        WHERE given.oid = refobjid AND t.typtype IN ('d', 'c', 'r', 'm')) END AS name
  FROM (SELECT DISTINCT classid, objid, refclassid, refobjid FROM pg_depend
    WHERE deptype = 'n' AND objid >= ${FIRST_USER_OID}
      AND (refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_type'::regclass)
        OR ${isCatalog('refclassid', 'pg_class')}
          AND classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass, 'pg_proc'::regclass))) d`;

/** OFFSET 0 keeps to one index lookup for each row, however outdated the catalog's statistics are. */
const referring = (catalog: string, use: string | number, owner: string, used = 'r.use'): string =>
  `SELECT (${use})::text, ${owner}, ${used}, r.name
    FROM r, LATERAL (SELECT oid AS id, * FROM ${catalog} WHERE oid = r.objid OFFSET 0) o
    WHERE ${isCatalog('r.classid', catalog)}`;

const WRITES_RELATION = `CASE WHEN is_relation THEN ${Write} ELSE r.use END`;

/** A write to a partition checks its bounds, which evaluates the keys of all its ancestors. */
const PARTITION_KEYS = `(WITH RECURSIVE keyed (relid, use, name) AS (
      SELECT objid, use, name FROM r WHERE ${isCatalog('classid', 'pg_class')} AND NOT is_type
      UNION SELECT inhrelid, use, name FROM keyed JOIN pg_inherits ON inhparent = relid)
    SELECT '${Write}', ${relation('relid')}, use, name FROM keyed)`;

const MULTIRANGES = `SELECT '${Name}', ${type('rngmultitypid')}, ${Name}, ${type('rngtypid')}
  FROM pg_range WHERE rngtypid >= ${FIRST_USER_OID}`;

function edges(hasSqlBodies: boolean, hasMultiranges: boolean): string {
  const modifies = hasSqlBodies ? "prosqlbody::text ~ ':commandType [2-5] '" : 'false';
  const selects = [
    referring('pg_rewrite', RULE_USE, relation('ev_class')),
    // A write to a view goes to its tables, and so may the action of a rule.
    referring('pg_rewrite', Write, relation('ev_class'), WRITES_RELATION),
    referring('pg_policy', POLICY_USE, relation('polrelid')),
    referring('pg_trigger', Write, relation('tgrelid')),
    referring('pg_attrdef', Write, relation('adrelid')),
    referring('pg_constraint', CONSTRAINT_USE, CONSTRAINT_OWNER),
    // Index expressions, partition keys and the types of columns. A read can cast to a row type.
    referring(
      'pg_class',
      `CASE WHEN is_type THEN ${Name} ELSE ${Write} END`,
      relation('coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = o.id), o.id)'),
    ),
    referring('pg_type', Name, "CASE WHEN typtype <> 'b' THEN typname::text END"),
    // Default arguments, the parts of an aggregate, and a body in the standard's form.
    referring(
      'pg_proc',
      Call,
      'proname::text',
      `CASE WHEN is_relation AND ${modifies} THEN ${Write} ELSE r.use END`,
    ),
    `SELECT '${Write}', ${relation('confrelid')}, ${Write}, ${relation('conrelid')} FROM pg_constraint
      WHERE contype = 'f' AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))`,
    `SELECT '${Write}', ${relation('inhparent')}, ${Write}, ${relation('inhrelid')} FROM pg_inherits`,
    `SELECT '${Name}', ${relation('inhparent')}, ${Name}, relname::text
      FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid 
      WHERE relkind IN ('f', 'p') OR relhassubclass OR relpersistence = 'u'`,
    PARTITION_KEYS,
    // TRUNCATE ... CASCADE empties tables that it does not name.
    `SELECT '${Write}', 'cascade', ${Write}, ${relation('tgrelid')} FROM pg_trigger WHERE tgtype & 32 <> 0`,
    // An array type has a name of its own, `_tenant`. Most row types hold no domain, and are left out.
    `SELECT '${Name}', ${type('element.typarray')}, ${Name}, typname::text FROM pg_type element
      WHERE ${USER} AND (typtype IN ('d', 'r', 'm')
        OR typrelid IN (SELECT objid FROM r WHERE is_type AND ${isCatalog('classid', 'pg_class')}))`,
    ...(hasMultiranges ? [MULTIRANGES] : []),
    `SELECT '${Unnamed.Parameter}', '', ${Name}, typname::text FROM pg_type WHERE ${USER} AND typtype = 'd'`,
    // The planner may put one of these in an operator's place.
    `SELECT '${Name}', oprname::text, ${Name}, ${operator('unnest')}
      FROM pg_operator, unnest(ARRAY[oprcom, oprnegate]) WHERE ${USER}`,
  ];
  return `WITH r AS (SELECT * FROM (${REFERENCES} OFFSET 0) r WHERE name IS NOT NULL)
    SELECT DISTINCT 'edge', * FROM (${selects.join(' UNION ALL ')}) e (use, name, used, target)
    WHERE name IS NOT NULL AND target IS NOT NULL`;
}

/** IN, BETWEEN, LIKE, CASE, NULLIF and JOIN ... USING apply these without writing them. */
const IMPLIED_OPERATORS = "'=', '<>', '<', '>', '<=', '>=', '~~', '!~~', '~~*', '!~~*', '~', '!~'";

/** Columns: use, name, and the function that is called. */
const CALLS = `SELECT DISTINCT 'call', use, name, ${routine('called')} FROM (
    SELECT CASE WHEN oprname IN (${IMPLIED_OPERATORS}) THEN '${Unnamed.Statement}' ELSE '${Name}' END,
      oprname::text, oprcode::oid FROM pg_operator WHERE ${USER}
    UNION ALL SELECT CASE WHEN castcontext = 'e' AND casttarget >= ${FIRST_USER_OID}
      THEN '${Name}' ELSE '${Unnamed.Statement}' END, ${type('casttarget')}, castfunc FROM pg_cast WHERE ${USER}
    UNION ALL SELECT '${Unnamed.Statement}', '', amproc::oid FROM pg_amproc WHERE ${USER}
      AND ${nameIn('pg_proc', 'probin', 'amproc')} IS NULL
    UNION ALL SELECT '${Unnamed.Ddl}', '', evtfoid FROM pg_event_trigger WHERE evtevent <> 'login'
    UNION ALL SELECT '${Call}', ${routine('aggfnoid')}, unnest::oid FROM pg_aggregate,
      unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn])
      WHERE aggfnoid::oid >= ${FIRST_USER_OID}
  ) c (use, name, called) WHERE called <> 0`;

/** The relations that are more than a logged table. Columns: name, and the `Hazard` of reading it. */
const RELATIONS = `SELECT DISTINCT 'relation', relname::text, (CASE relkind WHEN 'f' THEN ${Hazard.ForeignTable}
    WHEN 'S' THEN ${Hazard.Sequence} ELSE ${Hazard.UnloggedTable} END)::text
  FROM pg_class WHERE ${USER} AND relpersistence <> 't'
    AND (relkind IN ('f', 'S') OR relpersistence = 'u' AND relkind IN ('r', 'p'))`;

/**
 * Edges from what a read evaluates to the built-in functions that it calls, which pg_depend leaves out.
 * A stored expression has `:funcid 1299 ` for each call. CURRENT_DATE and the like count as that, `now()`.
 */
function builtinCalls(hasSqlBodies: boolean): string {
  const from = (
    catalog: string,
    trees: string,
    use: string | number,
    owner: string,
    condition = 'true',
  ): string =>
    `SELECT (${use})::text, ${owner}, concat(${trees}) FROM ${catalog} WHERE ${USER} AND ${condition}`;
  const ofRoutines = hasSqlBodies ? 'proargdefaults, prosqlbody' : 'proargdefaults';
  const selects = [
    from('pg_rewrite', 'ev_action', RULE_USE, relation('ev_class'), "ev_type = '1'"),
    from('pg_policy', 'polqual', POLICY_USE, relation('polrelid')),
    from('pg_proc', ofRoutines, Call, 'proname::text', `coalesce(${ofRoutines}) IS NOT NULL`),
    from('pg_constraint', 'conbin', Name, type('contypid'), 'conrelid = 0'),
  ];
  return `SELECT DISTINCT 'edge', use, name, '${Call}', proname::text FROM (
      SELECT DISTINCT use, name, substring(left(piece, 10) FROM '^[0-9]+')::int8 AS called
      FROM (${selects.join(' UNION ALL ')} OFFSET 0) t (use, name, tree),
        unnest(string_to_array(
          regexp_replace(tree, 'SQLVALUEFUNCTION :op [0-8] ', ':funcid 1299 ', 'g'), ':funcid ')) piece
      WHERE name IS NOT NULL) c
    JOIN pg_proc p ON p.oid::int8 = called AND p.oid < ${FIRST_USER_OID}`;
}

/** Columns: use, name, and a stored expression that calls a built-in function which matters. */
function trees({ stateful, writing }: Builtins, hasSqlBodies: boolean): string {
  // What only a write evaluates cannot make it more of a write. That spares every `nextval` default.
  const onWrite = treePattern(stateful.keys(), false);
  const onRead = treePattern([...stateful.keys(), ...writing.keys()], true);
  const from = (
    catalog: string,
    columns: string[],
    use: string | number,
    owner: string,
    pattern: string,
  ): string[] =>
    columns.map(
      (column) =>
        `SELECT (${use})::text, ${owner}, ${column}::text FROM ${catalog}
          WHERE ${USER} AND ${column}::text ~ '${pattern}'`,
    );
  const ofRoutines = ['proargdefaults', ...(hasSqlBodies ? ['prosqlbody'] : [])];
  const selects = [
    from('pg_rewrite', ['ev_action', 'ev_qual'], RULE_USE, relation('ev_class'), onRead),
    from('pg_policy', ['polqual', 'polwithcheck'], POLICY_USE, relation('polrelid'), onRead),
    from('pg_proc', ofRoutines, Call, 'proname::text', onRead),
    from('pg_type', ['typdefaultbin'], Name, 'typname::text', onWrite),
    from('pg_constraint', ['conbin'], CONSTRAINT_USE, CONSTRAINT_OWNER, onWrite),
    from('pg_trigger', ['tgqual'], Write, relation('tgrelid'), onWrite),
    from('pg_attrdef', ['adbin'], Write, relation('adrelid'), onWrite),
  ];
  return `SELECT DISTINCT 'tree', use, name, CASE WHEN octet_length(tree) <= ${MAX_CODE_BYTES} THEN tree END
    FROM (${selects.flat().join(' UNION ALL ')}) t (use, name, tree) WHERE name IS NOT NULL`;
}

/** The first column of each row says what kind of row it is. */
export function contentsSql(builtins: Builtins, majorVersion: number): string[] {
  const hasSqlBodies = majorVersion >= 14;
  return [
    ROUTINES,
    edges(hasSqlBodies, majorVersion >= 14),
    CALLS,
    RELATIONS,
    builtinCalls(hasSqlBodies),
    trees(builtins, hasSqlBodies),
  ];
}
