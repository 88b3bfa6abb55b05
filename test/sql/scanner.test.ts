import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { scanText } from '../../src/session/scan.js';
import { StateFlag } from '../../src/sql/findings.js';
import { MAX_EFFECTS, MAX_MENTIONS } from '../../src/sql/report.js';
import { MAX_BODY_BYTES } from '../../src/sql/statements.js';
import { fuzz, ROOT, run, splitAt } from '../support/index.js';
import { CASES } from './cases.js';
import { bytesOf, DIALECT, scan, scanPieces, summary } from './scan.js';

test.each(Object.entries(CASES))('finds "%s"', (expected, texts) => {
  for (const sql of texts) {
    expect.soft(summary(scan(sql)), sql).toBe(expected);
    expect.soft(scanPieces(bytesOf(sql)), sql).toEqual(scan(sql));
  }
});

test('each effect brings its mark', () => {
  const texts = ['SET a.b = 1', 'RESET a.b', 'UNLISTEN a', 'EXECUTE p', 'SELECT lastval()'];
  expect([...texts, 'DROP DATABASE d'].map((sql) => scan(sql).flags)).toEqual([
    StateFlag.Setting,
    StateFlag.Reset,
    StateFlag.Listen,
    StateFlag.NamedStatement,
    StateFlag.SequenceValue,
    StateFlag.NeedsDatabase,
  ]);
});

test.each(["SELECT setval('s', 1)", "SELECT pg_catalog.nextval('s')"])(
  '%s counts as a write',
  (sql) => {
    const text = Buffer.from(sql);
    expect(scanText(DIALECT, text, 0, text.length)).toMatchObject({ flags: 0, writes: true });
  },
);

test.each([
  ['CREATE TABLE t AS SELECT 1', StateFlag.Creation],
  ['SELECT 1 INTO t', StateFlag.Creation],
  ['EXPLAIN ANALYZE CREATE TABLE t AS SELECT 1', StateFlag.Creation],
  ['TRUNCATE t', 0],
])('%s has the flags %i', (sql, flags) => {
  expect(scan(sql).flags & ~StateFlag.Opaque).toBe(flags);
});

test('a setting whose name the server may fold by its locale is untraceable', () => {
  const text = Buffer.from('SET app.\xc9 = 1', 'latin1');
  expect(scan(text, { encoding: 'LATIN1' }).flags).toBe(StateFlag.Setting | StateFlag.Untraceable);
});

test('effects carry the number of their statement, and outlive the next text', () => {
  const { effects } = scan('; SELECT 1;; DO $$ BEGIN NULL; LISTEN a; END $$; /**/; LISTEN b');
  scan('LISTEN c');
  expect(effects).toEqual([
    { kind: 'listen', channel: 'a', statement: 1, nested: true },
    { kind: 'listen', channel: 'b', statement: 2, nested: false },
  ]);
});

test.each(["PREPARE p AS SELECT ';'", 'prepare p(int) AS SELECT $1', "PREPARE p AS SELECT U&'a'"])(
  'the offsets span %s',
  (statement) => {
    for (const after of ['', ' -- end', ' ; SELECT 2']) {
      expect(scanPieces(bytesOf(`SELECT 1; ${statement}${after}`)).effects).toMatchObject([
        { start: 10, end: 10 + statement.length },
      ]);
    }
  },
);

test.each([
  ['SELECT substring(a FOR 2) FROM t; SELECT 1 FOR UPDATE', 'select'],
  ['SELECT 1 INTO t', 'planned'],
  ['SELECT * FROM (SELECT 1 FROM t FOR NO KEY UPDATE) s', 'planned'],
  ['SELECT 1 FROM t FOR SHARE', 'planned'],
  ['(SELECT 1)', 'planned'],
  ['WITH a AS (SELECT 1) TABLE a', 'planned'],
  ['BEGIN; SELECT 1', 'utility'],
  ['EXPLAIN SELECT 1', 'utility'],
  ['', 'utility'],
])('%s leads with %s', (sql, lead) => {
  expect(scan(sql).lead).toBe(lead);
});

test('a character that the server turns into a backslash is untraceable', () => {
  const flags = (character: string) => {
    const text = Buffer.from(`SELECT E'${character}'`, 'latin1');
    return scanPieces(bytesOf(text), { encoding: 'SHIFT_JIS_2004' }).flags;
  };
  expect(['\x81\x5f', '\x83\x81_'].map(flags)).toEqual([StateFlag.Untraceable, 0]);
});

describe('bounds', () => {
  test('too many effects, too long a body or too deep a nesting is not taken for harmless', () => {
    const many = scan('LISTEN a;'.repeat(MAX_EFFECTS + 1));
    expect(many.effects).toHaveLength(MAX_EFFECTS);
    let nested = 'NULL';
    for (let level = 0; level < 20; level++)
      nested = `DO $l${level}$ BEGIN ${nested}; END $l${level}$`;
    const others = [
      nested,
      `DO $$ ${' '.repeat(MAX_BODY_BYTES)} $$`,
      `SELECT ${'set_config('.repeat(1000)}`,
      `SELECT $${'a'.repeat(2000)}$`,
      `SELECT ${Array.from({ length: MAX_MENTIONS + 100 }, (_, at) => `c${at}`)}`,
    ];
    for (const { flags } of [many, ...others.map((sql) => scan(sql))]) {
      expect(flags & (StateFlag.Untraceable | StateFlag.Opaque)).not.toBe(0);
    }
  });

  test('a long value does not hide the name', () => {
    const value = 'x'.repeat(100_000);
    const sql = `SET a.b = '${value}'; SELECT set_config('a.c', ${"'x' || ".repeat(999)} '', false)`;
    expect(summary(scan(sql))).toBe('set a.b, set a.c');
  });

  test('memory does not grow with the text', async () => {
    const script = `
      import { Scanner } from '${ROOT}/dist/sql/scanner.js';
      const scanner = new Scanner();
      for (const [head, filler] of [["SET a.b = '", 'x'], ['DO $$', 'x'], ['SELECT set_config(', 'a,']]) {
        const piece = Buffer.alloc(1 << 20, filler);
        scanner.begin({ standardStrings: true, encoding: 'UTF8', statefulFunctions: [] });
        scanner.feed(Buffer.from(head), 0, head.length);
        for (let count = 0; count < (filler === 'x' ? 64 : 8); count++) scanner.feed(piece, 0, piece.length);
        if (process.memoryUsage().arrayBuffers > 32 << 20) process.exit(1);
        scanner.finish();
      }`;
    const args = ['--max-old-space-size=32', '--input-type=module', '-e', script];
    expect(await run(process.execPath, args)).toMatchObject({ code: 0, stderr: '' });
  });
});

test('any text gives the same findings however it is split', () => {
  const texts = Object.values(CASES).flat();
  const fragment = fc.oneof(
    fc.constantFrom(...texts),
    fc.constantFrom(...new Set(texts.flatMap((sql) => sql.split(/\b/)))),
    fc.constantFrom(...`' " $ $$ \\ ; ( ) -- /* */ E' U&' U&" \n \x95 \x95\\`.split(' ')),
    fc.string({ unit: 'binary-ascii', maxLength: 3 }),
  );
  const dialect = fc.record({
    standardStrings: fc.boolean(),
    encoding: fc.constantFrom('UTF8', 'SJIS', 'GBK', 'LATIN1'),
  });
  fc.assert(
    fc.property(
      fc.array(fragment, { maxLength: 30 }),
      fc.array(fc.nat()),
      dialect,
      (parts, cuts, dialect) => {
        const text = Buffer.from(parts.join(''), 'latin1');
        const whole = scan(text, dialect);
        expect(scanPieces(splitAt(text, cuts), dialect)).toEqual(whole);
        expect(scanPieces(bytesOf(text), dialect)).toEqual(whole);
      },
    ),
    fuzz(1000),
  );
});
