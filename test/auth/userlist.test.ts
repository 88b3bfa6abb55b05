import { writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadUserlist, parseUserlist } from '../../src/auth/sources/userlist.js';
import { ConfigError } from '../../src/config/error.js';
import { formatVerifier, makeVerifier } from '../../src/scram/index.js';
import { fuzz, tempDir } from '../support/index.js';

const verifier = await makeVerifier('secret');
const VERIFIER = formatVerifier(verifier);
const MD5 = `md5${'a'.repeat(32)}`;
const SAMPLE = `; roles\n"ann" "${VERIFIER}"\n"bob" "${MD5}" ""\n"zoë ""z""" "pä""ss #1"\n"nobody" ""\n`;

function load(content: string | Buffer) {
  const path = `${tempDir().path}/users.txt`;
  writeFileSync(path, content);
  return Object.fromEntries([...loadUserlist(path)].map(([name, { secret }]) => [name, secret]));
}

test.each([
  ['as it is', SAMPLE],
  ['with a byte-order mark', `\ufeff${SAMPLE}`],
  ['with CRLF', SAMPLE.replaceAll('\n', '\r\n')],
  ['with CR', SAMPLE.replaceAll('\n', '\r')],
  ['with tabs', SAMPLE.replace(/^("\w+") /gm, '\t$1\t\t')],
  ['with blank lines and comments', SAMPLE.replaceAll('\n', '  # a "note"\n \n# note\n')],
  ['without a final newline', SAMPLE.trimEnd()],
  ['joined to itself', `\ufeff${SAMPLE}\ufeff${SAMPLE}`],
  ['as UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
])('reads a file %s', (_, content) => {
  expect(load(content)).toEqual({
    ann: { kind: 'verifier', verifier },
    bob: { kind: 'md5', hash: MD5 },
    'zoë "z"': { kind: 'password', password: 'pä"ss #1' },
    nobody: undefined,
  });
});

test.each([
  ['ann hunter2', 'straight double quotes'],
  ['“ann” “hunter2”', 'straight double quotes'],
  ['"ann"', 'straight double quotes'],
  ['"ann" "hunter2', 'closing quote'],
  ['"ann" "hun"ter2"', 'written twice'],
  ['"" "hunter2"', 'name is empty'],
  [`"ann" "${VERIFIER.slice(0, -4)}"`, 'damaged'],
  [`"ann" " ${VERIFIER}"`, 'damaged'],
  [`"ann" "${MD5.toUpperCase()}"`, 'damaged'],
  ['"ann" "hunter2\xe4"', 'UTF-8'],
  [`"ann" "${'x'.repeat(70_000)}"`, 'longer than'],
])('names the line and the cause, but no secret, for bad line %#', (line, cause) => {
  const read = () => load(Buffer.from(`"first" "one"\r\n\r\n${line}`, 'latin1'));
  expect(read).toThrow(new RegExp(`users\\.txt:3: .*${cause}`));
  expect(read).not.toThrow(/ter2|4096/);
});

test("takes the last of a role's lines, with a warning that quotes no secret", () => {
  const roles = parseUserlist(`"ann" "${VERIFIER}"\n"bob" "${MD5}"\n"ann" "${MD5}"`, 'users');
  expect(roles.get('ann')?.secret).toEqual({ kind: 'md5', hash: MD5 });
  expect(roles.shapes).toEqual([]);
  expect(roles.warnings).toEqual([
    {
      file: 'users',
      line: 3,
      message: 'line 1 gives this role another secret; the last one counts',
    },
  ]);
});

test('keeps a weak verifier from logging in, without failing the other roles', () => {
  const roles = parseUserlist(`"weak" "${VERIFIER.replace('4096', '100')}"\n"ann" "x"`, 'users');
  expect(roles.get('weak')).toMatchObject({
    secret: undefined,
    problem: expect.stringContaining('100 iterations'),
  });
  expect(roles.get('ann')?.secret).toBeDefined();
});

test('cuts a name as CREATE ROLE does', () => {
  expect(Object.keys(load(`"${'é'.repeat(40)}" "x"`))).toEqual(['é'.repeat(31)]);
});

test('parses a file again only when its text has changed', () => {
  const dir = tempDir();
  const first = loadUserlist(dir.write('users', '"ann" "one"'));
  expect(loadUserlist(dir.write('users', '"ann" "one"'))).toBe(first);
  const second = loadUserlist(dir.write('users', '"ann" "two"'));
  expect(second.get('ann')?.secret).toEqual({ kind: 'password', password: 'two' });
});

test('refuses a missing or endless file', () => {
  expect(() => loadUserlist(`${tempDir().path}/none`)).toThrow('no such file');
  expect(() => load(Buffer.alloc((32 << 20) + 1))).toThrow('larger than 32 MiB');
});

test('reads back whatever was written', () => {
  const field = fc.string({ unit: fc.constantFrom(...'"\' \t;#\\aé𝄞'), minLength: 1 });
  const quote = (text: string) => `"${text.replaceAll('"', '""')}"`;
  const property = fc.property(field, field, (name, password) => {
    const roles = parseUserlist(`${quote(name)} ${quote(password)}`, 'users');
    expect([...roles]).toMatchObject([[name, { secret: { password } }]]);
  });
  fc.assert(property, fuzz());
});

test('gives roles or a ConfigError for any text', () => {
  const pieces = ['"', '""', ' ', '\n', '\r', ';', '\0', 'a', '\ud800', VERIFIER, 'SCRAM-SHA-256$'];
  const property = fc.property(
    fc.string({ unit: fc.constantFrom(...pieces), maxLength: 30 }),
    (text) => {
      try {
        expect(parseUserlist(text, 'users').has('')).toBe(false);
      } catch (error) {
        expect(error).toBeInstanceOf(ConfigError);
      }
    },
  );
  fc.assert(property, fuzz(1000));
});
