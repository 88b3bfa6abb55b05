import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { type HbaClient, loadAccessRules } from '../../src/auth/hba/rules.js';
import { ConfigError } from '../../src/config/error.js';
import type { Config } from '../../src/config/model.js';
import { fuzz, tempDir } from '../support/index.js';

function load(hba: string | Buffer, others: Record<string, string> = {}, dir = tempDir().path) {
  for (const [name, content] of Object.entries({ hba, ident: '', ...others })) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), content);
  }
  const auth = { hba_file: join(dir, 'hba'), ident_file: join(dir, 'ident') };
  return loadAccessRules({ auth, listen: { tls: { ca_file: 'ca.crt' } }, databases: {} } as Config);
}

const alice: HbaClient = {
  address: '10.1.2.3',
  tls: false,
  user: 'alice',
  database: 'app',
  physicalReplication: false,
};

describe('matching', () => {
  test.each<[string, Partial<HbaClient>, boolean]>([
    ['local all all', { address: 'unix' }, true],
    ['local all all', {}, false],
    ['host all all all', { address: 'unix' }, false],
    ['host all all all', { tls: true }, true],
    ['hostssl all all all', {}, false],
    ['hostssl all all all', { tls: true }, true],
    ['hostnossl all all all', { tls: true }, false],
    ['hostnogssenc all all all', { tls: true }, true],
    ['host a,app b, alice all', {}, true],
    ['host App all all', {}, false],
    ['host "all" all all', {}, false],
    ['host all "all" all', { user: 'all' }, true],
    ['host "a b,#""c" all all', { database: 'a b,#"c' }, true],
    ['host sameuser all all', {}, false],
    ['host sameuser all all', { database: 'alice' }, true],
    ['host all all all', { physicalReplication: true }, false],
    ['host replication all all', { physicalReplication: true }, true],
    ['host replication all all', { database: 'replication' }, false],
    ['host "replication" all all', { database: 'replication' }, true],
    ['host scrampool all all', { database: 'pgbouncer' }, true],
    ['host all "+admins" all', { user: '+admins' }, true],
    ['host all jürgen all', { user: 'jürgen' }, true],
    ['host "/^ap{1,2}$" /lic all', {}, true],
    ['host all /^[[:alpha:]]+\\Z all', {}, true],
    ['host all /(?i)^ALICE$ all', {}, true],
    ['host all /^alice$ all', { user: 'x\nalice' }, false],
    ['host all /^(a*)*b$ all', { user: 'a'.repeat(63) }, false],
    ['host all all 10.1.2.3/32', {}, true],
    ['host all all 10.1.2.4/30', {}, false],
    ['host all all 10.9.9.9/8', {}, true],
    ['host all all 10.0.0.3 255.0.0.255', {}, true],
    ['host all all ::/0', {}, false],
    ['host all all 0.0.0.0/0', { address: '::1' }, false],
    ['host all all fe80::/10', { address: 'fe80::1%eth0' }, true],
    ['host all all 2001:db8:: ffff:ffff::', { address: '2001:db8:1::2' }, true],
    ['host all all 2001:db8::/127', { address: '2001:db8::2' }, false],
    ['host all all samehost', { address: '127.0.0.1' }, true],
    ['host all all samehost', { address: '127.9.9.9' }, false],
    ['host all all samenet', { address: '127.9.9.9' }, true],
  ])('%s for %o', (rule, change, matches) => {
    const decision = load(`${rule} trust`).decide({ ...alice, ...change });
    expect(decision?.method).toBe(matches ? 'trust' : undefined);
  });

  test.each<[string, string[] | undefined, string]>([
    ['host all +staff all', undefined, 'ask'],
    ['host all +staff all', ['alice', 'staff'], 'md5'],
    ['host all +staff all', ['alice'], 'trust'],
    ['host all +"a b" all', ['a b'], 'md5'],
    ['host all +staff,alice all', undefined, 'md5'],
    ['host other +staff all', undefined, 'trust'],
    ['host all +staff ::/0', undefined, 'trust'],
    ['host samerole all all', undefined, 'ask'],
    ['host samerole bob all', undefined, 'trust'],
    ['host samegroup all all', ['app'], 'md5'],
    ['host samerole +staff all', ['staff'], 'trust'],
  ])('%s for a member of %j', (rule, groups, expected) => {
    const rules = load(`${rule} md5\nhost all all all trust`);
    expect(rules.decide(alice, groups && new Set(groups))).toMatchObject(
      expected === 'ask' ? { method: 'reject', needsGroups: true } : { method: expected },
    );
  });

  test('the first match decides, through includes and lists', () => {
    const rules = load(
      'include_if_exists none\ninclude_dir d\ninclude last\nhost all all all trust',
      {
        'd/2.conf': 'host all @names all md5',
        'd/10.conf': 'host all bob all reject',
        'd/.hidden.conf': 'nonsense',
        'd/notes.txt': 'nonsense',
        'd/names': 'alice, bob # two\n@more',
        'd/more': '"c c"',
        last: 'host all dave all scram-sha-256',
      },
    );
    const methods = ['alice', 'bob', 'c c', 'dave', 'eve'].map(
      (user) => rules.decide({ ...alice, user })?.method,
    );
    expect(methods).toEqual(['md5', 'reject', 'md5', 'scram-sha-256', 'trust']);
  });
});

describe('files as people save them', () => {
  const text = '# a comment\n\nhost all \\\n alice all reject # why\nhost all all all trust\n';
  test.each([
    ['a byte-order mark', `\ufeff${text}`],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['tabs', text.replaceAll(' ', '\t')],
    ['no final newline', text.trimEnd()],
    ['UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['Latin-1 in a comment', Buffer.from(text.replace('why', 'für'), 'latin1')],
  ])('%s', (_, file) => {
    const rules = load(file);
    expect(rules.decide(alice)).toMatchObject({
      method: 'reject',
      source: expect.stringMatching(/:3$/),
    });
    expect(rules.decide({ ...alice, user: 'bob' })?.method).toBe('trust');
  });
});

describe('what cannot be honoured', () => {
  test.each([
    ['host all all all md55', 'no method'],
    ['HOST all all all trust', 'no connection type'],
    ['host ALL all all reject', 'ambiguous'],
    ['host all + admins all reject', 'no address'],
    ['host all + all reject', 'right after +'],
    ['host all all db.example trust', 'Host names'],
    ['host all all 10.0.0.0/33 trust', 'no address'],
    ['host all all 10.0.0.1 trust', 'needs a mask'],
    ['host all all ::ffff:10.0.0.1/128 reject', 'IPv4'],
    ['host all all all', 'ends before the method'],
    ['host all "alice all trust', 'not closed'],
    ['host all “alice” all reject', 'U+201C'],
    ['host all all all md5,trust', 'cannot be a list'],
    ['host all /(a all trust', 'regular expression'],
    ['host all /[a\\s all trust', 'not closed'],
    ['host all /(a)\\1 all trust', '\\1 is not supported'],
    ['host all /^(?!a) all trust', '(?! is not supported'],
    ['host all /a\\b all trust', '\\b is not supported'],
    ['host all @missing all trust', 'cannot read'],
    ['host all @ident all trust', 'lists no names'],
    [`host all ${'a'.repeat(64)} all reject`, '63 bytes'],
    ['host all all all cert', 'hostssl'],
    ['hostssl all all all cert clientcert=verify-ca', 'verify-full'],
    ['hostssl all all all cert map=nowhere', 'no map "nowhere"'],
    ['hostssl all all all md5 map=m', 'clientcert=verify-full'],
    ['host all all all md5 colour=red', 'colour is not supported'],
    ['include hba', 'nested more than 10'],
  ])('%s', (line, reason) => {
    const attempt = () => load(`# first\n${line}\n`);
    expect(attempt).toThrow(/hba:2: /);
    expect(attempt).toThrow(reason);
  });

  test.each([
    ['host all all all password', 'reject', 'in clear'],
    ['host all all all ldap ldapbindpasswd=hunter2', 'reject', 'in clear'],
    ['host all all all ident map=nowhere', 'reject', '"ident" is not supported'],
    ['local all all peer', 'trust', '"peer" is not supported'],
    ['hostgssenc all all all gss', 'trust', 'matches nobody'],
    ['host all +staff all md5', 'reject', 'without auth.query'],
  ])('%s warns, and leaves alice with %s', (line, method, reason) => {
    const rules = load(`${line}\nhost all all all trust`);
    expect(rules.decide(alice)?.method).toBe(method);
    expect(rules.warnings).toMatchObject([{ line: 1, message: expect.stringContaining(reason) }]);
    expect(JSON.stringify(rules.warnings)).not.toContain('hunter2');
  });

  test('every line at fault is listed', () => {
    expect(() => load('a\nlocal all all trust\nb', { ident: 'm x' })).toThrow(
      /hba:1: .*\n.*hba:3: .*\n.*ident:1: /,
    );
  });

  test('a file without rules', () => {
    expect(() => load('# nothing')).toThrow('no rule');
  });

  test('any text gives rules or a list of problems', () => {
    const dir = tempDir().path;
    const word = fc.constantFrom(
      ...['host', 'hostssl', 'local', 'all', 'all', 'trust', 'cert', 'map=m', '::1/64', '1.2.3.4'],
      ...['"', ',', '#', '\\', '\n', '\n', '@ident', 'include', 'hba', '/(a', '/(a)', '\\1', '\0'],
    );
    const text = fc
      .array(fc.tuple(word, fc.constantFrom(' ', ' ', '')), { maxLength: 14 })
      .map((parts) => parts.flat().join(''));
    fc.assert(
      fc.property(text, text, (hba, ident) => {
        try {
          expect(load(hba, { ident }, dir).decide(alice)?.source ?? 'hba').toContain('hba');
        } catch (error) {
          expect(error).toBeInstanceOf(ConfigError);
        }
      }),
      fuzz(500),
    );
  });
});

describe('ident maps', () => {
  const ident = [
    'm "Alice Smith" alice',
    'm /^(.*)@example\\.com$ \\1',
    'm root all',
    'm tester /^test_',
    'other bob alice',
  ].join('\r\n');
  test.each([
    ['Alice Smith', 'alice', true],
    ['alice', 'alice', false],
    ['bob', 'alice', false],
    ['bob@example.com', 'bob', true],
    ['bob@example.com', 'alice', false],
    ['all@example.com', 'alice', false],
    ['/.*@example.com', 'alice', false],
    ['root', 'anyone', true],
    ['tester', 'test_1', true],
    ['tester', 'alice', false],
  ])('%s as %s', (name, role, allowed) => {
    const rules = load('hostssl all all all cert map=m', { ident });
    expect(rules.certifies(rules.decide({ ...alice, tls: true })!, name, role)).toBe(allowed);
  });

  test.each([
    ['m Alice Smith alice', 'quote a name'],
    ['m /a \\1', 'needs a group'],
    ['m /(a)|b \\1', 'beside a |'],
    ['m /(a)+ \\1', 'repeated'],
    ['m /a*b*?(c) \\1', 'lazy'],
    ['m a +admins', 'memberships'],
  ])('%s is refused', (line, reason) => {
    expect(() => load('local all all trust', { ident: line })).toThrow(reason);
  });
});
