// Turns the code that a database stores into something the scanner can read, and scans it.

import type { ByteString } from '../base/bytes.js';
import { identifier } from '../session/sql.js';
import type { Findings } from '../sql/findings.js';
import { Scanner } from '../sql/scanner.js';

const SCANNERS = { sql: new Scanner('dynamic'), plpgsql: new Scanner('block') };

/** The result is valid until the next call. Every server encoding is a superset of ASCII. */
export function scanBody(
  text: ByteString,
  language: keyof typeof SCANNERS,
  statefulFunctions: readonly string[],
  standardStrings = true,
): Findings {
  const scanner = SCANNERS[language];
  scanner.begin({ standardStrings, encoding: 'UTF8', statefulFunctions });
  scanner.feed(Buffer.from(text, 'latin1'), 0, text.length);
  return scanner.finish();
}

const DEFINITION =
  /\b(?:create|alter)\s{1,9}(?:or\s{1,9}replace\s{1,9})?(?:function|procedure|routine|(?:constraint\s{1,9}|event\s{1,9})?trigger|view|rule|policy|table|domain)\b/i;

/** Whether a text has DDL anywhere, in a literal too, that unreadable code might run. */
export function holdsDefinition(text: ByteString): boolean {
  return DEFINITION.test(text);
}

/** Stands for an argument whose value is not known. */
const COMPUTED = '$1';

/** For a function that an operator, a cast or an aggregate calls with whatever it is given. */
export function callOf(name: ByteString): ByteString {
  const arguments_ = name === 'ts_rewrite' ? 2 : 3;
  return `SELECT ${identifier(name)}(${Array<string>(arguments_).fill(COMPUTED).join()})`;
}

/** A server-side test for the trees in which `treeToSql` would find something. */
export function treePattern(functions: Iterable<number>, withWrites: boolean): string {
  const calls = `:funcid (${[...functions].join('|')}) `;
  return withWrites ? `${calls}|:commandType [2-5] |:hasForUpdate true|[{]NOTIFY` : calls;
}

const TREE_TOKEN =
  /\\.|\{(?<node>\w+)|\}|:(?<field>funcid|consttype|commandType) (?<number>\d+)|:constvalue \d+ \[(?<bytes>[^\]]*)\]|:hasForUpdate true/g;

interface TreeNode {
  readonly type: string;
  readonly children: ByteString[];
  /** The OID of a call's function, or of a constant's type. */
  oid: number;
  bytes: Buffer | undefined;
  /** The SQL of those children that are calls which matter, by their places. */
  readonly calls: Map<number, ByteString>;
}

const BOOL = 16;
const TEXT_TYPES = [25, 1043];
const REGCLASS = 2205;
const VARLENA_HEADER = 4;
const SELECT_COMMAND = 1;
const WRITING_SQL = 'SELECT FOR UPDATE';

/**
 * SQL that makes the same calls of these built-in functions as a stored expression does. pg_depend
 * has no rows for built-in functions, and `pg_get_expr` would wait for the lock of a table that a
 * migration holds.
 *
 *     {FUNCEXPR :funcid 1575 :args ({CONST :consttype 2205 :constvalue 4 [ 1 64 0 0 ]})}
 */
export function treeToSql(tree: ByteString, nameOf: (oid: number) => string | undefined): string {
  const statements = new Set<ByteString>();
  const open: TreeNode[] = [];
  for (const { 0: token, groups } of tree.matchAll(TREE_TOKEN)) {
    const { node, field, number, bytes } = groups!;
    const current = open.at(-1);
    if (node !== undefined) {
      if (node.startsWith('NOTIFY')) statements.add('NOTIFY channel');
      open.push({ type: node, children: [], oid: 0, bytes: undefined, calls: new Map() });
    } else if (!current || token.startsWith('\\')) {
      continue;
    } else if (token === '}') {
      open.pop();
      const name = current.type === 'FUNCEXPR' ? nameOf(current.oid) : undefined;
      const call = name && `${identifier(name)}(${current.children.join()})`;
      const parent = open.at(-1);
      for (const inner of callsIn(current)) statements.add(`SELECT ${inner}`);
      if (call && parent) parent.calls.set(parent.children.length, call);
      else if (call) statements.add(`SELECT ${call}`);
      parent?.children.push(valueOf(current));
    } else if (bytes !== undefined) {
      current.bytes = Buffer.from(bytes.trim().split(' ').map(Number));
    } else if (field === 'funcid' || field === 'consttype') {
      current.oid = Number(number);
    } else if (Number(number) !== SELECT_COMMAND) {
      statements.add(WRITING_SQL);
    }
  }
  return [...statements].join(';');
}

/** A NULLIF or COALESCE stays around its first argument, since it may hide whether a setting is unset. */
function callsIn({ type, children, calls }: TreeNode): ByteString[] {
  const wraps = type === 'NULLIFEXPR' || type === 'COALESCEEXPR';
  return [...calls].map(([at, call]) =>
    wraps && at === 0 ? `coalesce(${[call, ...children.slice(1)].join()})` : call,
  );
}

function valueOf({ type, children, oid, bytes }: TreeNode): ByteString {
  if (type === 'RELABELTYPE') return children[0] ?? COMPUTED;
  if (type !== 'CONST') return COMPUTED;
  if (!bytes) return 'NULL';
  if (oid === BOOL) return String(bytes.some(Boolean));
  if (oid === REGCLASS) return `'${bytes.readUInt32LE()}'`;
  if (!TEXT_TYPES.includes(oid)) return COMPUTED;
  return `'${bytes.toString('latin1', VARLENA_HEADER).replaceAll("'", "''")}'`;
}
