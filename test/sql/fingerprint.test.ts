import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatFingerprint, parseFingerprint } from '../../src/sql/fingerprint.js';
import { MAX_NORMALIZED_LENGTH, normalize } from '../../src/sql/normalize.js';
import { fuzz } from '../support/index.js';
import { DIALECT, scan } from './scan.js';

// prettier-ignore
const VALUES = [
  '7', '-7', '+ 7', '7.7', '.7', '-.7', '7.', '7e7', '7.7E-7', '0x7E', '7_777.7', '$1', 'NULL', 'true',
  "'secret'", "'se''cret'", "'se'\n'cret'", "E'se\\'cret'", "N'secret'", "X'77'", "b'01'",
  "U&'secret' UESCAPE '!'", '$$secret$$', "$a$ $$ ' secret $a$",
];

const GROUPS = [
  ['SELECT a FROM t WHERE b = 1', ...VALUES.map((value) => `select A from T where b=${value};`)],
  ['SELECT a FROM u WHERE b = 1', '; SELECT /* x /* y */ */ a\nFROM u -- z\n WHERE b = 2;;'],
  ['SELECT a FROM t WHERE b - 1', 'SELECT a FROM t WHERE b-2'],
  ['SELECT a FROM t WHERE b + 1'],
  ['SELECT a FROM t WHERE b IS NULL'],
  ['SELECT a FROM t WHERE b IS TRUE'],
  ['SELECT "A" FROM t WHERE b = 1'],
  ['SELECT x - 1, t.n FROM t', 'SELECT X-1, t . N FROM t'],
  ['SELECT 0xE + 1', 'SELECT 0xE+1'],
  ['SELECT 1', 'SELECT -1'],
  ['SELECT 1, 1'],
  ['SELECT 1; SELECT 1'],
  ['SELECT f(1)'],
  ['SELECT f(1, 1)'],
  ['SELECT a IN (1)', `SELECT a IN (${VALUES})`],
  ['SELECT a IN (1, b)', 'SELECT a IN (1, 2, b)'],
  ['SELECT a IN ($1::uuid)', 'SELECT a IN ($1::uuid, $2::uuid)'],
  ['SELECT (a, b) IN ((1, 2))', 'SELECT (a, b) IN ((1, 2), (3, 4))'],
  ['SELECT ARRAY[1]', 'SELECT array[1, -2, 3]'],
  ['SELECT ARRAY[[1]]', 'SELECT ARRAY[[1, 2], [3, 4]]'],
  ['INSERT INTO t VALUES (1, now())', 'INSERT INTO t VALUES (1, now()), (DEFAULT, now());'],
  ['INSERT INTO t VALUES (1) RETURNING a, a', 'INSERT INTO t VALUES (1), (2) RETURNING a, a'],
  ['INSERT INTO t VALUES (1) RETURNING a'],
  ['INSERT INTO t VALUES (1, 2) RETURNING a'],
  ['TABLE (VALUES (ARRAY[1])) v', 'TABLE (VALUES (ARRAY[1, 2]), (ARRAY[3])) v'],
];

test('texts have one fingerprint if they differ only in values, and else two', () => {
  for (const [first, ...others] of GROUPS)
    for (const text of others)
      expect.soft(scan(text).fingerprint, text).toBe(scan(first!).fingerprint);
  expect(new Set(GROUPS.map(([first]) => scan(first!).fingerprint)).size).toBe(GROUPS.length);
});

test('similar names do not collide, and every bit is used', () => {
  const all = Array.from({ length: 20_000 }, (_, at) => scan(`TABLE events_${at}`).fingerprint);
  expect(new Set(all).size).toBe(all.length);
  expect(all.every(Number.isSafeInteger)).toBe(true);
  expect(all.reduce((bits, each) => bits | BigInt(each), 0n)).toBe(2n ** 53n - 1n);
});

test('a fingerprint is read back as it is printed', () => {
  for (const value of [0, 255, Number.MAX_SAFE_INTEGER])
    expect(parseFingerprint(formatFingerprint(value).toUpperCase())).toBe(value);
  for (const text of ['', 'ff', '2'.repeat(14), '0x000000000001', '0'.repeat(15)])
    expect(parseFingerprint(text)).toBeUndefined();
});

describe('the text that is shown', () => {
  const shown = (text: string, dialect = {}, cutShort = false) =>
    normalize(Buffer.from(text, 'latin1'), { ...DIALECT, ...dialect }, cutShort);

  test.each([
    [' SELECT  a,b /* c */ FROM "T"\n WHERE x=-1.5e3; ', 'SELECT a,b FROM "T" WHERE x=?'],
    ['SELECT a IN (1, 2, 3, b), ARRAY[$1]', 'SELECT a IN (?, ..., b), ARRAY[?]'],
    ["INSERT INTO t VALUES (1, 'a'), (2, 'b'); END", 'INSERT INTO t VALUES (?, ?), ...; END'],
    ["ALTER ROLE a PASSWORD 'secret'", 'ALTER ROLE a PASSWORD ?'],
    ['SELECT "\xc3\xa9\x1b[2J\xff", t.x', 'SELECT "é\ufffd[2J\ufffd", t.x'],
    ["SELECT 'O'Brien secret', 'a'b'", 'SELECT ? ...'],
    ["VALUES ('5' tall', 'secret')", 'VALUES ( ...'],
    [`SELECT $${'a'.repeat(2000)}$ secret`, 'SELECT ...'],
    ['', ''],
  ])('for %j', (text, expected) => {
    expect(shown(text)).toBe(expected);
  });

  test('is bounded', () => {
    const text = shown(`SELECT ${'\xf0\x9f\x90\x98,'.repeat(100_000)}`);
    expect(text.length).toBeLessThanOrEqual(MAX_NORMALIZED_LENGTH);
    expect(text).toMatch(/^SELECT (🐘,?)+ \.\.\.$/u);
  });

  test.each([
    ["SELECT 'a\\', b', 'secret'", { standardStrings: false }],
    ["SELECT E'\x95\\', 'secret', ''", { encoding: 'SJIS' }],
    ["SELECT E'\x95', ' secret ', E'\x95'", { encoding: 'SJIS' }],
    ["SELECT a\x95' secret \x95'", { encoding: 'GBK' }],
    ["SELECT E'\x81\x5f' secret \x81\x5f''", { encoding: 'SHIFT_JIS_2004' }],
  ])('has no literal of %j', (text, dialect) => {
    expect(shown(text, dialect)).toMatch(/^SELECT (?!.*secret)/);
  });

  test('has no literal or comment, wherever the text is cut', () => {
    const part = fc.constantFrom(...VALUES, '/* secret /* 7 */ secret */ a', "-- secret ' \n a");
    const glue = fc.constantFrom(', ', ' || ', ' IN (', ') ', '; VALUES (', ' AS "a", ');
    const parts = fc.array(fc.tuple(part, glue), { maxLength: 6 });
    fc.assert(
      fc.property(parts, (pairs) => {
        const text = `SELECT ${pairs.flat().join('')}`;
        expect(shown(text)).toMatch(/^SELECT(?!.*(se|cret|7))/);
        for (let end = 0; end < text.length; end++)
          if (/se|cret|7/.test(shown(text.slice(0, end), {}, true)))
            expect.fail(text.slice(0, end));
      }),
      fuzz(200),
    );
  });
});
