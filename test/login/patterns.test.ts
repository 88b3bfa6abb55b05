import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FirstGroup } from '../../src/auth/hba/first-group.js';
import { Pattern } from '../../src/auth/hba/pattern.js';
import { LineError } from '../../src/auth/hba/reader.js';
import { connect, fuzz, postgres, uniqueName } from '../support/index.js';

// PostgreSQL reads its HBA and ident files before it has a database: as bytes, in the C locale.
const database = uniqueName('bytes');
await postgres.sql(
  `CREATE DATABASE ${database} TEMPLATE template0 ENCODING SQL_ASCII LC_COLLATE 'C' LC_CTYPE 'C'`,
);
const client = await connect(postgres, { ...postgres.superuser, database });

/** For each name, the first group or else the whole match; null where there is no match. */
async function onServer(source: string, names: string[]) {
  const { rows } = await client.query<{ found: Buffer | null }>(
    `SELECT convert_to((regexp_match(name, $1))[1], 'SQL_ASCII') AS found
     FROM unnest($2::text[]) WITH ORDINALITY AS names (name, place) ORDER BY place`,
    [source, names],
  );
  return rows.map(({ found }) => found?.toString() ?? null);
}

const joined = (part: fc.Arbitrary<string>, maxLength: number) =>
  fc.array(part, { maxLength }).map((parts) => parts.join(''));

const names = fc.array(joined(fc.constantFrom(...'aaabbA_1 ]-\v\néÉ€'), 6), {
  minLength: 20,
  maxLength: 20,
});
const single = fc.constantFrom(
  ...['a', 'a', 'b', 'A', '.', '.', '_', 'é', '\\w', '\\W', '\\s', '\\S', '\\d', '\\-'],
  ...[
    '[ab]',
    '[^a]',
    '[]a]',
    '[^]a]',
    '[é]',
    '[\\s_]',
    '[[:upper:]]',
    '[[:cntrl:]]',
    '[[:print:]]',
  ],
  ...['(?:a|ab)', '(?:ab|a|)', '(?:a+?b)', '(?:a*b?)'],
);
const quantifier = fc.constantFrom('', '', '', '*', '+', '?', '*?', '+?', '??', '{2}', '{1,2}');
const sequence = joined(
  fc.oneof(
    { weight: 8, arbitrary: fc.tuple(single, quantifier).map((parts) => parts.join('')) },
    { weight: 1, arbitrary: fc.constantFrom('^', '$', '\\A', '\\Z') },
  ),
  3,
);
const choice = fc.array(sequence, { minLength: 1, maxLength: 2 }).map((parts) => parts.join('|'));
const flag = fc.constantFrom('', '', '(?i)');

test('a regular expression matches the names that it matches in PostgreSQL', async () => {
  await fc.assert(
    fc.asyncProperty(flag, choice, names, async (flag, body, names) => {
      const pattern = new Pattern(flag + body);
      const expected = (await onServer(flag + body, names)).map((found) => found !== null);
      expect(names.map((name) => pattern.matches(name))).toEqual(expected);
    }),
    fuzz(150),
  );
});

async function expectSameGroups(source: string, names: string[]) {
  const group = new FirstGroup(new Pattern(source));
  expect(names.map((name) => group.of(name) ?? null)).toEqual(await onServer(source, names));
}

test.each([
  ['^(admin|admin_ro).*$', 'admin_ro@example'],
  ['^(a|ab)(?:bc|c)$', 'abc'],
  ['^(.*?)@.*', 'a@b@c'],
  ['^.*?=(.+)', 'CN=admin'],
  ['\\y(\\w+)\\Y', 'é admin'],
])('\\1 of %s in %s is what it is in PostgreSQL', (source, name) =>
  expectSameGroups(source, [name]),
);

test('so is \\1 of any expression that is not refused', async () => {
  await fc.assert(
    fc.asyncProperty(flag, sequence, choice, sequence, names, (flag, before, group, after, names) =>
      expectSameGroups(`${flag}${before}(${group})${after}`, names).catch((error: unknown) => {
        if (!(error instanceof LineError)) throw error;
      }),
    ),
    fuzz(150),
  );
});
