// Reads each database's catalog as the proxy does, and reports the code that costs its clients speed.

import { toByteString, toText, type ByteString } from '../base/bytes.js';
import { causeOf } from '../base/errors.js';
import type { NameMap } from '../catalog/name-map.js';
import { Unnamed } from '../catalog/queries.js';
import { readCatalog, type CatalogSource } from '../catalog/read.js';
import type { Config, PoolConfig } from '../config/model.js';
import { poolSettings } from '../config/resolve.js';
import { NO_PINS } from '../session/pins.js';
import { needsProbe } from '../session/probe.js';
import { StateFlag } from '../sql/findings.js';
import { mentionOf, Use } from '../sql/mentions.js';
import { withSession, type CatalogAccess, type Query } from './connect.js';
import { listNames, warning, type Finding } from './finding.js';
import type { ServedDatabase } from './survey.js';

/** Their users can do nothing about an extension's routines. */
const EXTENSION_ROUTINES_SQL = `SELECT DISTINCT proname FROM pg_depend JOIN pg_proc p ON p.oid = objid
  WHERE classid = 'pg_proc'::regclass AND deptype = 'e'`;

/** Visits each database whose clients share servers. */
export async function examineFunctions(
  config: Config,
  subject: string,
  { route, account }: CatalogAccess,
  served: readonly ServedDatabase[],
): Promise<Finding[]> {
  const findings = [];
  const closed = [];
  let cause = '';
  for (const { resolved } of served) {
    const { pool } = poolSettings(config, resolved, '');
    if (pool.mode === 'session') continue;
    const work = (query: Query): Promise<Finding[]> =>
      examineCatalog(query, `database ${resolved.name}`, pool);
    try {
      findings.push(...(await withSession(route, { ...account, database: resolved.dbname }, work)));
    } catch (failure) {
      closed.push(resolved.dbname);
      cause ||= causeOf(failure);
    }
  }
  if (closed.length === 0) return findings;
  const message = `the functions of ${listNames(closed)} were not examined: ${cause}`;
  const fix = `let "${account.user}" connect to them`;
  return [...findings, warning('not-examined', subject, message, fix)];
}

async function examineCatalog(query: Query, subject: string, pool: PoolConfig): Promise<Finding[]> {
  const routines = new Set<ByteString>();
  const unnamed = new Set<ByteString>();
  let map: NameMap;
  try {
    ({ map } = await readCatalog(await sourceOf(query), pool.stateful_functions, (row) => {
      if (row[0] === 'routine') routines.add(row[1]!);
      else if (row[0] === 'call' && row[1] === Unnamed.Statement) unnamed.add(row[3]!);
    }));
  } catch (failure) {
    const message = `every transaction is probed, since the catalog cannot be read: ${causeOf(failure)}`;
    const fix =
      'let every role read pg_catalog, as it may by default; see docs/reference/limits.md for its size';
    return [warning('catalog-unreadable', subject, message, fix)];
  }
  for (const { proname } of await query<{ proname: string }>(EXTENSION_ROUTINES_SQL))
    routines.delete(toByteString(proname));

  const report = (
    code: Finding['code'],
    names: ReadonlySet<ByteString>,
    applies: (flags: number) => boolean,
    effect: string,
    fix: string,
  ): Finding[] => {
    const marksOf = (name: ByteString): number =>
      map.behaviorOf(mentionOf(name, Use.Call))?.flags ?? 0;
    const found = [...names].filter((name) => applies(marksOf(name))).map(toText);
    return found.length > 0
      ? [warning(code, subject, `${effect}: ${listNames(found.sort())}`, fix)]
      : [];
  };
  return [
    ...report(
      'unnamed-code',
      unnamed,
      (flags) => needsProbe(flags, NO_PINS),
      'every transaction is probed, since a cast or a comparison may call these without naming them',
      'make each a plain SQL or PL/pgSQL function that leaves the session alone',
    ),
    ...report(
      'stateful-functions',
      routines,
      (flags) => (flags & StateFlag.Untraceable) !== 0,
      'these routines make a setting whose name is computed, which pins their callers',
      "write the setting's name as a literal, or make the setting local to the transaction",
    ),
    ...report(
      'unreadable-code',
      routines,
      (flags) => (flags & StateFlag.Opaque) !== 0,
      'these routines reach dynamic SQL, DDL or another language, so a transaction that runs one is probed',
      'where that round trip matters, write their SQL as constant text',
    ),
  ];
}

async function sourceOf(query: Query): Promise<CatalogSource> {
  const [server] = await query<{ version: string }>(
    "SELECT current_setting('server_version') AS version",
  );
  return {
    version: server!.version,
    // The driver has the server convert to this.
    encoding: 'UTF8',
    async *rows(statements) {
      for (const text of statements) {
        const rows = await query<(string | number | null)[]>({ text, rowMode: 'array' });
        yield rows.map((row) =>
          row.map((value) => (value === null ? null : toByteString(`${value}`))),
        );
      }
    },
  };
}
