import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import { startupSettings } from '../../src/protocol/startup-options.js';
import { parseStartupPacket } from '../../src/protocol/startup-packet.js';
import { fuzz, int32, msg } from '../support/index.js';

const unsettled = { ssl: false, gss: false };
const fromOptions = (options: string, settings: [string, string][] = []) =>
  Object.fromEntries(startupSettings({ options, settings }));

describe('startup packets', () => {
  test('any bytes give a packet or a refusal', () => {
    const code = fc.oneof(fc.constantFrom(0x30000, 0x30002, 80877102, 80877103), fc.integer());
    const piece = fc.oneof(fc.constantFrom('\0', 'user\0', 'replication\0', '_pq_.'), fc.string());
    fc.assert(
      fc.property(code, fc.array(piece), (version, pieces) => {
        const body = Buffer.concat([int32(version), Buffer.from(pieces.join(''))]);
        try {
          expect(parseStartupPacket(body, unsettled)).toHaveProperty('kind');
        } catch (error) {
          expect(error).toBeInstanceOf(PgError);
        }
      }),
      fuzz(1000),
    );
  });

  test('parameters come out as they went in', () => {
    const parameters = fc.dictionary(
      fc.string().map((name) => `x.${name}`),
      fc.string(),
    );
    fc.assert(
      fc.property(parameters, (sent) => {
        const body = msg.startup({ user: 'u', ...sent }).subarray(4);
        expect(parseStartupPacket(body, unsettled)).toMatchObject({
          user: 'u',
          database: 'u',
          settings: Object.entries(sent),
        });
      }),
      fuzz(),
    );
  });
});

describe('options', () => {
  test.each([
    ['-c a=1 -cb=2 --c-d=3-4', { a: '1', b: '2', c_d: '3-4' }],
    ['-c search_path=a,\\ b\\\\ \t -c X=y=z', { search_path: 'a, b\\', x: 'y=z' }],
    ['-c a=1 -c A=2', { a: '2' }],
    ['-c a=1\\', { a: '1' }],
    ['-ec a=1 -S 100', { a: '1', options: '-e -S 100' }],
    ['-d -c a=1', { options: '-d -c a=1' }],
    ['-- -c a=1', { options: '-- -c a=1' }],
    ['-c a -c', { options: '-c a -c' }],
    ['--user=postgres', { options: '-c user=postgres' }],
  ])('%s', (options, expected) => {
    expect(fromOptions(options)).toEqual(expected);
  });

  test('a direct parameter wins, whatever its letter case', () => {
    expect(fromOptions('-c timezone=a', [['TimeZone', 'b']])).toEqual({ timezone: 'b' });
  });

  test('no setting can pass for a field of the startup packet', () => {
    const piece = fc.oneof(
      fc.constantFrom('-c', '--', '-', ' ', '\\', '=', 'user', 'DATABASE', 'replication', '_PQ_.'),
      fc.string({ maxLength: 2 }),
    );
    const text = fc.array(piece).map((pieces) => pieces.join(''));
    fc.assert(
      fc.property(text, piece, (options, name) => {
        const names = [...startupSettings({ options, settings: [[name, 'v']] }).keys()];
        expect(names.filter((it) => /^(user|database|replication|_pq_\..*|)$/.test(it))).toEqual(
          [],
        );
      }),
      fuzz(2000),
    );
  });

  test('any value survives escaping', () => {
    fc.assert(
      fc.property(fc.string(), (value) => {
        expect(fromOptions(`-c a=${value.replace(/[\\ ]/g, '\\$&')}`)).toEqual({ a: value });
      }),
      fuzz(),
    );
  });
});
