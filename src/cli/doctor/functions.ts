import pg from 'pg';
import type { PoolConfig } from '../../config/model.js';
import { Mark } from '../../session/scanner/findings.js';
import { Scanner } from '../../session/scanner/scanner.js';
import { dollarTag } from '../../session/sql.js';
import type { Query } from './connect.js';
import { type Finding, listNames, warning } from './finding.js';

const LASTING_STATE =
  Mark.Setting |
  Mark.Reset |
  Mark.AdvisoryLock |
  Mark.TempObject |
  Mark.HoldCursor |
  Mark.Load |
  Mark.Listen |
  Mark.RandomSeed;

const MAX_FUNCTIONS = 10_000;
const MAX_BODY_CHARACTERS = 50_000;

// A body in the standard's form (BEGIN ATOMIC, RETURN) is stored parsed, and has no prosrc.
const FUNCTIONS_SQL = `SELECT * FROM (
    SELECT nspname AS schema, proname AS name, lanname AS language,
      prorettype IN ('trigger'::regtype, 'event_trigger'::regtype) AS trigger,
      left(CASE WHEN prosrc <> '' THEN prosrc
        ELSE 'SELECT ' || substring(pg_get_functiondef(p.oid) FROM '\\n(?:BEGIN ATOMIC|RETURN)(.*)') END,
        ${MAX_BODY_CHARACTERS}) AS body
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang
    WHERE lanname IN ('sql', 'plpgsql') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
    OFFSET 0) AS functions
  WHERE body ~* 'set|advisory|temp|hold|load|listen' ORDER BY 1, 2 LIMIT ${MAX_FUNCTIONS}`;

interface StoredFunction {
  readonly schema: string;
  readonly name: string;
  readonly language: string;
  readonly trigger: boolean;
  readonly body: string;
}

/** Reads each function's body with the scanner that reads clients' queries. */
export async function examineFunctions(
  query: Query,
  subject: string,
  { stateful_functions: statefulFunctions }: PoolConfig,
): Promise<Finding[]> {
  const scanner = new Scanner();
  const marksOf = (sql: string): number => {
    const bytes = Buffer.from(sql);
    scanner.begin({ standardStrings: true, encoding: 'UTF8', statefulFunctions });
    scanner.feed(bytes, 0, bytes.length);
    return scanner.finish().marks;
  };
  const isDeclared = ({ schema, name }: StoredFunction): boolean =>
    (marksOf(`SELECT ${pg.escapeIdentifier(schema)}.${pg.escapeIdentifier(name)}()`) &
      Mark.StatefulFunction) !==
    0;
  const changesState = ({ language, body }: StoredFunction): boolean =>
    (marksOf(language === 'sql' ? body : asBlock(body)) & LASTING_STATE) !== 0;

  const stateful = (await query<StoredFunction>(FUNCTIONS_SQL)).filter(changesState);
  const report = (functions: StoredFunction[], kind: string, fix: string): Finding[] => {
    const names = [...new Set(functions.map(({ schema, name }) => `${schema}.${name}`))];
    const message = `these ${kind} change session state, which the next client could see: ${listNames(names)}`;
    return names.length === 0 ? [] : [warning('stateful-functions', subject, message, fix)];
  };
  return [
    ...report(
      stateful.filter((each) => !each.trigger && !isDeclared(each)),
      'functions',
      'list them, and the functions that call them, in pool.stateful_functions',
    ),
    ...report(
      stateful.filter((each) => each.trigger),
      'trigger functions',
      'make the change local to the transaction, or set pool.session_state: reset, or pool.mode: session',
    ),
  ];
}

function asBlock(body: string): string {
  const quote = dollarTag('body', body);
  return `DO ${quote}${body}\n${quote}`;
}
