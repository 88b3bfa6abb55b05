import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fuzz, msg, postgres, Wire } from '../support/index.js';
import { CASES } from './cases.js';
import { scan } from './scan.js';

const login = await postgres.createLogin();
const bytes = (text: string) => Buffer.from(text, 'latin1');

/** Characters of each encoding, the first of which ends in a backslash wherever one can. */
const CHARACTERS = {
  UTF8: ['\xc3\xa9'],
  LATIN1: ['\xe9'],
  SJIS: ['\x95\x5c', '\xb1', '\x83\x41'],
  SHIFT_JIS_2004: ['\x95\x5c', '\xb1'],
  BIG5: ['\xb3\x5c', '\xa4\x41'],
  GBK: ['\x95\x5c', '\xb0\xa1'],
  GB18030: ['\x95\x5c', '\x81\x30\x81\x30'],
  UHC: ['\x81\x41', '\xb0\xa1'],
};

function statements(characters: string[], standardStrings: boolean) {
  const noise = fc.array(
    fc.oneof(
      fc.constantFrom(...characters),
      fc.constantFrom("'", '"', '\\', ';', '$', '$$', '--', '/*', '*/', '\n', '(', 'LISTEN no;'),
    ),
  );
  const quoted = (open: string, close: string, escapes: Record<string, string>) =>
    noise.map((parts) => open + parts.map((part) => escapes[part] ?? part).join('') + close);
  const escaped = { "'": "\\'", '\\': '\\\\' };
  const literal = fc.oneof(
    quoted("'", "'", standardStrings ? { "'": "''" } : escaped),
    quoted("E'", "'", escaped),
    quoted("e'a' -- '\n'", "'", escaped),
    quoted('$tag$', '$tag$', {}),
    quoted(`$${characters[0]}$ `, ` $${characters[0]}$`, { $: '$ ', $$: '$$ ' }),
    quoted('1 AS "a', '"', { '"': '""' }),
    quoted('1 AS U&"a', `" UESCAPE '!'`, { '"': '""' }),
    quoted('1 /* ', ' */', { '/*': ' /* ; */ ', '*/': '' }),
    quoted('1 --', '\n', { '\n': '' }),
    fc.constantFrom(...characters).map((character) => `1 AS a${character}$b$`),
  );
  const channel = fc
    .constantFrom(...characters)
    .chain((it) => fc.constantFrom(`A${it}`, `"B${it}"`));
  return fc.array(
    fc.oneof(
      { weight: 4, arbitrary: literal.map((value) => `SELECT ${value}`) },
      { weight: 2, arbitrary: channel.map((name) => `LISTEN ${name}`) },
      fc.constantFrom(
        '',
        '/* ; */',
        'CREATE OR REPLACE RULE r AS ON UPDATE TO t DO (NOTIFY a; NOTIFY b)',
        'DO $do$ BEGIN IF true THEN LISTEN nested; END IF; END $do$',
      ),
    ),
  );
}

test.each(Object.entries(CHARACTERS))(
  'statements and channels are those that PostgreSQL sees in %s',
  async (encoding, characters) => {
    for (const standardStrings of [true, false]) {
      const parameters = {
        client_encoding: encoding,
        standard_conforming_strings: String(standardStrings),
        backslash_quote: 'on',
      };
      const wire = await Wire.connect(postgres, { ...login, parameters });
      await wire.query('CREATE TEMP TABLE t ()');
      const agrees = async (parts: string[]) => {
        const text = bytes(parts.join(';'));
        const replies = await wire.exchange(msg.query(text));
        const heard = await wire.query('SELECT pg_listening_channels(); UNLISTEN *');
        const found = scan(text, { encoding, standardStrings });
        expect(replies.error).toBeUndefined();
        expect(found.statements).toBe(replies.tags.length);
        expect(
          new Set(found.effects.flatMap((it) => ('channel' in it ? [it.channel] : []))),
        ).toEqual(new Set(heard.ofType('D').map(({ body }) => body.toString('latin1', 6))));
      };
      await fc.assert(fc.asyncProperty(statements(characters, standardStrings), agrees), fuzz(25));
    }
  },
);

test('a routine body is one statement', async () => {
  const wire = await Wire.connect(postgres, login);
  const body =
    (await postgres.majorVersion()) >= 14
      ? 'BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 1 AS end; END'
      : "AS 'SELECT 1; SELECT 2'";
  const sql = `BEGIN; CREATE FUNCTION atomic(begin int) RETURNS int LANGUAGE sql ${body}; END; SELECT 1`;
  expect((await wire.query(sql)).tags).toHaveLength(scan(sql).statements);
});

test('every setting that PostgreSQL changes is named', async () => {
  const wire = await Wire.connect(postgres, { ...postgres.superuser, database: login.database });
  const changed = `SELECT lower(name) FROM pg_settings WHERE source = 'session' AND name !~ '^transaction_'`;
  let compared = 0;
  for (const sql of Object.entries(CASES).flatMap(([key, texts]) =>
    /^set [a-z_]+(,|$)/.test(key) ? texts : [],
  )) {
    await wire.query('DISCARD ALL');
    // Some cases need parameters or other objects.
    if ((await wire.query(sql)).error) continue;
    const named = scan(sql).effects.map((effect) => 'name' in effect && effect.name);
    const listed = (await wire.query(changed)).rows.flat();
    expect(listed.sort(), sql).toEqual(named.filter((name) => name !== 'role').sort());
    compared++;
  }
  expect(compared).toBeGreaterThan(25);
});
