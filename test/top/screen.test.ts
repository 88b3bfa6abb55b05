import fc from 'fast-check';
import stringWidth from 'string-width';
import { describe, expect, test } from 'vitest';
import { consoleTargetOf } from '../../src/top/connect.js';
import { queriesSince, type TopData } from '../../src/top/data.js';
import { renderScreen } from '../../src/top/screen.js';
import { fuzz } from '../support/index.js';

const statement = (query: string, calls: number, total_time: number) => ({
  ...{ fingerprint: '0123456789abcd', database: 'shop', user: 'web', errors: 0, sampled: 'no' },
  ...{ query, calls, total_time },
});

function dataOf(name: string, count = 1): TopData {
  const many = <Entry>(entry: Entry) => Array<Entry>(count).fill(entry);
  const holder = { id: 7, user: name, application_name: name, state_seconds: 75, query: name };
  return {
    paused: [],
    blocked: [],
    pools: many({
      ...{ database: name, user: name, cl_active: 3, cl_waiting: 1, maxwait: 2, maxwait_us: 5e5 },
      ...{ sv_active: 3, sv_being_canceled: 0, sv_idle: 0, sv_tested: 0, pool_size: 4 },
    }),
    activity: [
      ...many({ ...holder, state: 'idle in transaction' }),
      { ...holder, state: 'waiting' },
    ],
    queries: many(statement(name, 2000, 3e6)),
  };
}

const render = (data: TopData, columns = 80, rows = Infinity, color = false) =>
  renderScreen(data, 'heading', 'so far', { columns, rows, color });

test('the screen has the pools, then the holders, then the statements', () => {
  expect(render({ ...dataOf('shop'), paused: ['shop'] })).toEqual([
    'heading',
    'Paused: shop',
    '',
    'Pools',
    'DATABASE USER SERVERS      USED WAITING      CLIENTS LONGEST',
    'shop     shop [#######...]  3/4 [##........]     1/4    2.5s',
    '',
    'Holders, longest first',
    'ID USER APPLICATION STATE        FOR QUERY',
    ' 7 shop shop        idle in tx 1m15s shop',
    '',
    'Statements so far',
    'FINGERPRINT    CALLS TOTAL  MEAN ERR QUERY',
    '0123456789abcd    2K    3s 1.5ms   0 shop',
  ]);
});

test('any names fit any terminal, and cannot steer it', () => {
  const unit = fc.constantFrom(...'aé表😀\x1b\n\r\x9b\u202e\u0301', '[2J', 'long_name_'.repeat(5));
  const size = [fc.integer({ min: 10, max: 200 }), fc.integer({ min: 1, max: 60 })] as const;
  fc.assert(
    fc.property(fc.string({ unit }), fc.nat(4), ...size, (name, count, columns, rows) => {
      const lines = render({ ...dataOf(name, count), paused: [name] }, columns, rows);
      expect(lines.length).toBeLessThanOrEqual(rows);
      for (const line of lines) {
        expect(line).not.toMatch(/[\p{Cc}\u202e]/u);
        expect(stringWidth(line)).toBeLessThanOrEqual(columns);
      }
    }),
    fuzz(60),
  );
});

test('in 80 by 24, long names and lists leave every figure and section in view', () => {
  const lines = render(dataOf('a_long_name_'.repeat(5), 50), 80, 24);
  expect(lines).toHaveLength(24);
  expect(lines.join('\n')).toMatch(/Pools \(5 of 50 rows\).*1\/4 +2\.5s.*1m15s a_long.*1\.5ms/s);
});

test('restarted totals are what has been added', () => {
  const [old, idle] = [statement('a', 10, 100), { ...statement('b', 1, 900), user: 'cron' }];
  expect(queriesSince([old, idle], [idle, statement('a', 15, 160)])).toEqual([
    statement('a', 5, 60),
  ]);
});

describe('the target', () => {
  const env = { PGHOST: 'db', PGPORT: '7000', PGUSER: 'ann', PGSSLMODE: 'require' };

  test("comes from the URL, then from libpq's variables, and is always the console", () => {
    expect(consoleTargetOf(undefined, env)).toMatchObject({
      ...{ host: 'db', port: 7000, user: 'ann', database: 'scrampool' },
      tls: { mode: 'require' },
    });
    expect(consoleTargetOf('postgres://bo:p%40@pooler/app?sslmode=disable', env)).toMatchObject({
      ...{ host: 'pooler', port: 7000, user: 'bo', password: 'p@', database: 'scrampool' },
      tls: { mode: 'disable' },
    });
    expect(consoleTargetOf(undefined, {})).toMatchObject({ host: 'localhost', port: 6432 });
  });

  test.each([
    ['localhost:6432', 'expected postgres://'],
    ['postgres://a,b', 'give one host'],
    ['postgres://a?sslmode=yes', 'sslmode: '],
    ['postgres://a?connect_timeout=soon', 'no number of seconds'],
  ])('%s is refused', (url, reason) => {
    expect(() => consoleTargetOf(url, {})).toThrow(reason);
  });
});
