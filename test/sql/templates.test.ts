// The pass that skips the lexer gives exactly what the lexer would.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { conclude, scanText } from '../../src/session/scan.js';
import type { Dialect } from '../../src/sql/findings.js';
import { Scanner } from '../../src/sql/scanner.js';
import { MAX_TEMPLATE_SYMBOLS, MAX_TEMPLATES } from '../../src/sql/templates.js';
import { fuzz } from '../support/index.js';
import { CASES } from './cases.js';
import { DIALECT } from './scan.js';

/** The bytes around the text would change its last token, if they were read. */
function cheaply(sql: string, dialect: Partial<Dialect> = {}, behind = "'") {
  const padded = Buffer.from(`'${sql}${behind}`, 'latin1');
  return scanText({ ...DIALECT, ...dialect }, padded, 1, 1 + sql.length);
}

const scanner = new Scanner();

function inFull(sql: string, changes: Partial<Dialect> = {}) {
  const text = Buffer.from(sql, 'latin1');
  const dialect = { ...DIALECT, ...changes };
  scanner.begin(dialect);
  scanner.feed(text, 0, text.length);
  return conclude(scanner, dialect, text, 0, text.length);
}

test.each([
  'SELECT abalance FROM pgbench_accounts WHERE aid = #;',
  'BEGIN;',
  'UPDATE pgbench_accounts SET abalance = abalance + -# WHERE aid = #;',
  'INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (#, #, #, #, CURRENT_TIMESTAMP);',
  `SELECT "u"."id" FROM "users" "u" WHERE "u"."name" = 'it''s \xc3\xa9 #' LIMIT # /* trace='#' */ -- #`,
  "SELECT a FROM t WHERE tenant = current_setting('app.tenant') AND b = #.5",
  "SELECT set_config('role', $1, true), E'\\n'",
])('%s is scanned once', (pattern) => {
  const [first, second] = ['1', '23456'].map((value) => pattern.replaceAll('#', value));
  expect(cheaply(first!)).toBe(cheaply(second!));
  expect(cheaply(second!)).toEqual(inFull(second!));
});

test('a value that is given to a setting or a role is not kept', () => {
  for (const sql of [
    "SET app.token = 'a'",
    "SELECT set_config('app.token', 'a', true)",
    "ALTER ROLE a PASSWORD 'a'",
  ])
    expect(cheaply(sql), sql).not.toBe(cheaply(sql));
});

test('the cache is bounded, and goes on working when it has been full', () => {
  const long = `SELECT ${'a,'.repeat(MAX_TEMPLATE_SYMBOLS)} a`;
  expect(cheaply(long)).not.toBe(cheaply(long));
  for (const [count, filler] of [
    [MAX_TEMPLATES, ''],
    [100, ' '.repeat(MAX_TEMPLATE_SYMBOLS - 20)],
  ] as const) {
    const first = cheaply('TABLE first');
    for (let at = 0; at < count; at++) {
      const sql = `TABLE t${at}${filler}`;
      expect(cheaply(sql).fingerprint).toBe(inFull(sql).fingerprint);
    }
    expect(cheaply('TABLE first')).not.toBe(first);
    expect(cheaply('TABLE first')).toBe(cheaply('TABLE first'));
  }
});

test('any text gets the result of a full scan, whatever was scanned before it', () => {
  const texts = Object.values(CASES).flat();
  const marks = `' '' " $ $$ $1 \\ ; ( ) , . - + / * -- /* */ E U& e x \n \r \x95 \xc3\xa9 0 12`;
  const mark = fc.constantFrom(...marks.split(' '), ' ');
  const fixed = fc.oneof(
    mark,
    fc.constantFrom(...texts),
    fc.constantFrom(...new Set(texts.flatMap((sql) => sql.split(/\b/)))),
    fc.constantFrom('SELECT ', ' IN (', 'log_in(', 'current_setting(', ' UESCAPE ', 'PREPARE '),
  );
  const filling = fc.oneof(
    { weight: 6, arbitrary: fc.constantFrom('0', '1', '2.5', '99999999') },
    { weight: 1, arbitrary: fc.constantFrom('', 'a.b', 'on', '; LISTEN a; ') },
    { weight: 2, arbitrary: fc.array(mark, { maxLength: 3 }).map((parts) => parts.join('')) },
  );
  const VARIANTS = 6;
  const variants = (of: fc.Arbitrary<string>) =>
    fc.array(of, { minLength: VARIANTS, maxLength: VARIANTS });
  const hole = fc
    .tuple(
      fc.constantFrom('#', ' # ', "'#'", "E'#'", '/*#*/', '--#\n', '--#', '"#"'),
      variants(filling),
    )
    .map(([frame, values]) => values.map((value) => frame.replace('#', () => value)));
  const part = fc.oneof(
    hole,
    fixed.map((text) => Array<string>(VARIANTS).fill(text)),
  );
  const dialect = fc.oneof(
    { weight: 5, arbitrary: fc.constant({}) },
    fc.constantFrom<Partial<Dialect>>(
      { standardStrings: false },
      { encoding: 'SJIS' },
      { encoding: 'LATIN1' },
      { statefulFunctions: [] },
      { statefulFunctions: ['a', 'b', 'c'] },
    ),
  );
  const seen = new Map<object, string>();
  let shared = 0;
  const property = fc.property(
    fc.array(part, { maxLength: 6 }),
    fc.array(dialect, { minLength: VARIANTS, maxLength: VARIANTS }),
    mark,
    (parts, dialects, behind) => {
      dialects.forEach((dialect, variant) => {
        const sql = parts.map((values) => values[variant]).join('');
        const found = cheaply(sql, dialect, behind);
        expect(found, sql).toEqual(inFull(sql, dialect));
        if ((seen.get(found) ?? sql) !== sql) shared++;
        seen.set(found, sql);
      });
    },
  );
  fc.assert(property, fuzz(2000));
  expect(shared).toBeGreaterThan(1000);
});

test('every known case keeps its result when its values change', () => {
  for (const sql of Object.values(CASES).flat()) {
    const text = Buffer.from(sql).toString('latin1');
    const changed = [text.replace(/'[^']*'/g, "'other.value'"), text.replace(/\b\d+/g, '0')];
    for (const each of [text, ...changed, text]) expect(cheaply(each), each).toEqual(inFull(each));
  }
});
