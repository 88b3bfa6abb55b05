// pg_settings, pg_prepared_statements and pg_listening_channels() describe a backend. In a client's
// text they are replaced by these expressions, which describe its session. All of them are ASCII.

import type { ByteString } from '../base/bytes.js';
import type { Reference } from '../sql/outline.js';
import { inEachUnit } from '../sql/quantities.js';
import type { Edit } from './edited-text.js';
import { CHANNELS_COPIED } from './probe.js';
import type { Settings } from './settings.js';
import { clientText, EQUALS, serverText, textIn } from './sql.js';
import type { Statement } from './statement.js';

/** The statements that run their query, and do not store it. */
export const RUNS_QUERY =
  /^(select|with|values|table|insert|update|delete|merge|copy|declare|\(|create (table|\w+ table))( |$)/;

export function replacement({ view, form, start, end, needsAlias }: Reference, sql: string): Edit {
  if (form === 'qualifier') return { start, end, text: ` ${view}` };
  const text = `${form === 'table' ? 'SELECT * FROM' : ''} ${sql}${needsAlias ? ` AS ${view}` : ''} `;
  return { start, end, text };
}

const textArray = (items: readonly string[]): string =>
  `ARRAY[${items.join(', ')}]::pg_catalog.text[]`;

/** Shows that RESET goes back to these defaults, and that those of `startup` were not SET. */
export function settingsSql(defaults: Settings, startup: Settings): string {
  const rows = [...defaults.values].map(([name, value]) => {
    const amounts = [...inEachUnit(value)].map(([unit, amount]) => [unit, String(amount)]);
    const byUnit = `'${JSON.stringify(Object.fromEntries(amounts))}'::pg_catalog.json`;
    return `(${serverText(name)}, ${serverText(value)}, ${byUnit}, ${startup.values.has(name)})`;
  });
  const asGiven = `d.given AND pg_catalog.current_setting(d.name) ${EQUALS} d.value`;
  return (
    '(SELECT s.name, s.setting, s.unit, s.category, s.short_desc, s.extra_desc, s.context, ' +
    `s.vartype, CASE WHEN ${asGiven} THEN 'client' ELSE s.source END AS source, ` +
    's.min_val, s.max_val, s.enumvals, s.boot_val, ' +
    'coalesce(pg_catalog.json_extract_path_text(d.amounts, s.unit), d.value, s.reset_val) AS reset_val, ' +
    's.sourcefile, s.sourceline, s.pending_restart FROM pg_catalog.pg_settings s ' +
    `LEFT JOIN (VALUES ${rows.join(', ')}) d (name, value, amounts, given) ` +
    `ON d.name ${EQUALS} pg_catalog.lower(s.name COLLATE pg_catalog."C"))`
  );
}

/**
 * These statements, and any other that SQL has prepared on the server. One that this very Query
 * prepares has the edited text there, and is shown with `query`.
 */
export function statementsSql(
  statements: readonly Statement[],
  majorVersion: number,
  query: ByteString | undefined,
): string {
  const names = statements.map(({ name }) => clientText(name));
  const rows = statements.map((statement, at) => {
    const { source, resultTypes, preparedAt, fromSql } = statement;
    const types = (oids: string | undefined): string =>
      `${oids === undefined ? 'NULL' : `'{${oids}}'`}::pg_catalog.regtype[]`;
    const columns = [
      names[at],
      textIn(statement.sentText, source.parseSettings.get('client_encoding') ?? 'UTF8'),
      `'${new Date(preparedAt).toISOString()}'::pg_catalog.timestamptz`,
      types(oidsOf(statement.types).join()),
      ...(majorVersion >= 16 ? [types(resultTypes)] : []),
      fromSql,
      // Each server counts the plans of its own copy, for all the clients that share it.
      ...(majorVersion >= 14 ? ['NULL::pg_catalog.int8', 'NULL::pg_catalog.int8'] : []),
    ];
    return `(${columns.join(', ')})`;
  });
  const isThisQuery = `statement ${EQUALS} pg_catalog.current_query()`;
  const columns = [
    'name',
    query
      ? `CASE WHEN ${isThisQuery} THEN ${clientText(query)} ELSE statement END AS statement`
      : 'statement',
    'prepare_time, parameter_types',
    ...(majorVersion >= 16 ? ['result_types'] : []),
    'from_sql',
    ...(majorVersion >= 14 ? ['generic_plans, custom_plans'] : []),
  ];
  const others =
    `SELECT ${columns.join(', ')} FROM pg_catalog.pg_prepared_statements ` +
    `WHERE from_sql AND NOT name ${EQUALS} ANY (${textArray(names)})`;
  return rows.length === 0 ? `(${others})` : `(${others} UNION ALL VALUES ${rows.join(', ')})`;
}

function oidsOf(types: ByteString): number[] {
  const bytes = Buffer.from(types, 'latin1').subarray(2);
  return Array.from({ length: bytes.length >> 2 }, (_, at) => bytes.readUInt32BE(4 * at));
}

/**
 * These channels, and those that the server listens on itself. `copyEnded` says that the transaction
 * in which it was told of them is over: if that committed, the server knows better.
 */
export function channelsSql(
  channels: readonly ByteString[],
  encoding: string,
  copyEnded: boolean,
): string {
  const listed = textArray(channels.map((name) => textIn(name, encoding)));
  const committed = `pg_catalog.current_setting('${CHANNELS_COPIED}', true) ${EQUALS} 'on'`;
  const ours = copyEnded ? `CASE WHEN ${committed} THEN '{}' ELSE ${listed} END` : listed;
  const others = `SELECT c FROM pg_catalog.pg_listening_channels() c WHERE NOT c ${EQUALS} ANY (${ours})`;
  return `pg_catalog.unnest(pg_catalog.array_cat(${ours}, ARRAY(${others})))`;
}
