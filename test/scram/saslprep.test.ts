import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatVerifier, makeVerifier, parseVerifier, saslprep } from '../../src/scram/index.js';
import { connect, fuzz, postgres, scalar, uniqueName } from '../support/index.js';

// Only a database without an encoding takes passwords that are not UTF-8.
const database = uniqueName('bytes');
await postgres.sql(
  `CREATE DATABASE ${database} ENCODING 'SQL_ASCII' LC_COLLATE 'C' LC_CTYPE 'C' TEMPLATE template0`,
);
const server = await connect(postgres, { ...postgres.superuser, database });
const { user } = await postgres.createRole();

async function expectSameVerifier(password: string | Uint8Array) {
  const literal = Buffer.from(password).toString('hex').replace(/../g, '\\x$&');
  await server.query(`ALTER ROLE ${user} PASSWORD E'${literal}'`);
  const real = await scalar(server, 'SELECT rolpassword FROM pg_authid WHERE rolname = $1', [user]);
  expect(formatVerifier(await makeVerifier(password, parseVerifier(real)))).toBe(real);
}

test.each([
  ['ASCII with a control character', 'a\x07b'],
  ['a soft hyphen', 'I\u00adX'],
  ['a compatibility character', '\u2168'],
  ['decomposed accents', 'pa\u0308sswo\u0308rd'],
  ['spaces', 'a\u00a0b\u200bc\u3000'],
  ['nothing left after mapping', '\u00ad'],
  ['a control character beside a mapped one', '\u00aa\x07'],
  ['unassigned in Unicode 3.2, and normalized since', '\u1d2c'],
  ['prohibited only before normalizing', 'a\u0340'],
  ['an emoji', '\u00aa\u{1f600}'],
  ['a non-character of plane 15', '\u00aa\u{ffffe}'],
  ['right-to-left text', '\u0627\u00a0\u0628'],
  ['right-to-left text that ends in a digit', '\u0627\u00a01'],
  ['mixed directions', '\u0627\u00aa\u0628'],
  ['mixed directions only after normalizing', '\u05d0\u2122\u05d0'],
  ['right-to-left only after normalizing', 'a\u2135'],
  ['right-to-left that normalizes to a space', '\ufe70'],
  ['Hangul letters', '\u1100\u1161\u11a8'],
  ['a leading byte-order mark', '\ufeffa'],
  ['Latin-1', Buffer.from('p\xe4ss', 'latin1')],
  ['an encoded surrogate', Buffer.from('c2aaeda080', 'hex')],
])('agrees with PostgreSQL on %s', (_, password) => expectSameVerifier(password));

test('agrees with PostgreSQL on generated passwords', async () => {
  const ranges = [
    [0x20, 0x36f],
    [0x590, 0x6ff],
    [0x1100, 0x11ff],
    [0x1d00, 0x33ff],
    [0xf900, 0xffff],
    [0x1d400, 0x1d7ff],
    [0x2f800, 0x2fa1d],
  ] as const;
  const unit = fc
    .oneof(...ranges.map(([min, max]) => fc.integer({ min, max })))
    .map((codePoint) => String.fromCodePoint(codePoint));
  const passwords = fc.string({ unit, minLength: 1, maxLength: 3 });
  await fc.assert(fc.asyncProperty(passwords, expectSameVerifier), fuzz(40));
});

test('never turns a password into an empty one', () => {
  const passwords = fc.oneof(
    fc.uint8Array({ minLength: 1 }),
    fc.string({ unit: 'binary', minLength: 1 }),
  );
  fc.assert(
    fc.property(passwords, (password) => saslprep(password).length > 0),
    fuzz(),
  );
});
