// A run of a quarter of a million repeats takes moments in linear time, and minutes in quadratic
// time. Short inputs, which the parsers' own property tests use, cannot tell the two apart.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseCommands } from '../../src/admin/command.js';
import { loadAccessRules } from '../../src/auth/hba/rules.js';
import { parseUserlist } from '../../src/auth/sources/userlist.js';
import { PgError } from '../../src/base/errors.js';
import { ConfigError } from '../../src/config/error.js';
import { configFromObject } from '../../src/config/load.js';
import type { Config } from '../../src/config/model.js';
import { configFromUpstream } from '../../src/config/upstream.js';
import { substitute } from '../../src/config/variables.js';
import { readKeys } from '../../src/config/yaml.js';
import { convertIni } from '../../src/import/convert.js';
import { readIni } from '../../src/import/ini.js';
import { parseCertificates } from '../../src/net/tls.js';
import { startupSettings } from '../../src/protocol/startup-options.js';
import { parseVerifier, ScramError } from '../../src/scram/index.js';
import { loadSecret } from '../../src/server/secret.js';
import { scan } from '../sql/scan.js';
import { fuzz, tempDir } from '../support/index.js';

const RUN_BYTES = 1 << 18;
const dir = tempDir();
const COMMON = [...' \t\r\n"\'\\,;=#/1a', '\r\n', '""', "''"];

interface Parser {
  parse(text: string): unknown;
  /** Texts with a gap, `%`, for the run. */
  readonly frames: string[];
  readonly units?: string[];
  /** Inputs that once took quadratic time, or overflowed the stack. */
  readonly finds?: [frame: string, unit: string][];
}

const rules = (key: string) => (text: string) =>
  loadAccessRules({ auth: { [key]: dir.write('rules', text) }, listen: {} } as Config);

const PARSERS: Record<string, Parser> = {
  userlist: {
    parse: (text) => parseUserlist(text, 'users'),
    frames: ['"%" "b"', '"a" "%"', '"a" "b"%'],
  },
  HBA: {
    parse: rules('hba_file'),
    frames: ['host % all all trust', 'host all all % trust', 'host all all all cert map=%'],
    units: ['a,', '\\\n', '1.', '::'],
    finds: [['%x', '\r']],
  },
  ident: { parse: rules('ident_file'), frames: ['map % role', 'map /(a) %'], units: ['\\1'] },
  ini: {
    parse: (text) =>
      convertIni(
        readIni('ini', () => text),
        { userlist: new Map(), hbaMethods: new Set() },
      ),
    frames: [
      '[pgbouncer]\nquery_timeout = %x',
      '[pgbouncer]\nadmin_users = %x',
      '[databases]\na = host=%x',
      '[databases]\n% = host=h',
      '[%',
    ],
    units: ['a=b ', 'a,'],
    finds: [
      ['%x', '\r'],
      ['[pgbouncer]\nquery_timeout = %x', '1'],
    ],
  },
  'configuration values': {
    parse(text) {
      const value = substitute(text, {}, () => {});
      const databases = { a: { hosts: [value] } };
      configFromObject({
        databases,
        timeouts: { query: value },
        pool: { size: value, [value]: 1 },
      });
    },
    frames: ['%!'],
    units: ['${', '${A:-', '1_', '1.', ':'],
  },
  YAML: {
    parse: (text) => readKeys(text, 'yaml', {}),
    frames: ['pool: %', 'pool: "%"', 'pool:\n%size: 1', '%: 1'],
    units: ['[', '{a: ', '- ', '? ', '&a ', '*a ', '${'],
    finds: [
      ['%', '['],
      ['%', '- '],
    ],
  },
  URL: {
    parse: (upstream) => configFromUpstream({ upstream }),
    frames: ['postgres://%', 'postgres://%/@', 'postgres://a@%', 'postgres://a@h?%'],
    units: [':', '@', ':@', '?', '&', 'h,'],
  },
  console: { parse: parseCommands, frames: ['SHOW %', 'SET a = %'], units: ['/*', '--', 'a '] },
  'startup options': {
    parse: (options) => startupSettings({ options, settings: [] }),
    frames: ['-c a=%', '-%'],
    units: ['-c ', '--', '-ca=b '],
  },
  verifier: { parse: parseVerifier, frames: ['SCRAM-SHA-256$4096:%$a:b'], units: ['$', ':'] },
  SQL: {
    parse: scan,
    frames: ['SET a = %', 'DO $x$ BEGIN % END $x$', 'SELECT set_config(%)', "SELECT E'%'"],
    units: ['(', '/*', '$a', '$a$', 'SET a = 1;', 'set_config(', "EXECUTE '"],
  },
  'password file': {
    parse: (text) => loadSecret({ password_file: dir.write('password', text) }),
    frames: ['a%b'],
    finds: [['a%b', '\n']],
  },
  PEM: {
    parse: (text) => parseCertificates(text, 'PEM'),
    frames: ['-----BEGIN CERTIFICATE-----%-----END CERTIFICATE-----'],
    units: ['-', '-----BEGIN CERTIFICATE-----'],
  },
};

function isClear(error: unknown) {
  if ([ConfigError, PgError, ScramError].some((kind) => error instanceof kind)) return true;
  return String(error).startsWith('Error: cannot use PEM');
}

test.each(Object.entries(PARSERS))(
  '%s: a long run gives a result or a clear error',
  async (_name, parser) => {
    const { frames, units = [], finds = [] } = parser;
    const property = fc.asyncProperty(
      fc.constantFrom('%', '%x', ...frames),
      fc.constantFrom(...COMMON, ...units),
      async (frame, unit) => {
        const text = frame.replace('%', () => unit.repeat(RUN_BYTES / unit.length));
        try {
          await parser.parse(text);
        } catch (error) {
          expect(isClear(error), String(error).slice(0, 200)).toBe(true);
        }
      },
    );
    await fc.assert(property, { ...fuzz(8), examples: finds, endOnFailure: true });
  },
);
