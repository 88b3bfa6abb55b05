import { describe, expect, test } from 'vitest';
import { Applications, MAX_APPLICATIONS } from '../../src/activity/applications.js';
import { BlockList, MAX_BLOCKED } from '../../src/activity/block-list.js';
import { QueryShapes } from '../../src/activity/query-shapes.js';
import { EXACT_PER_SECOND, MAX_QUERY_ENTRIES, QueryStats } from '../../src/activity/query-stats.js';

const DIALECT = { standardStrings: true, encoding: 'UTF8', statefulFunctions: [] };
const OWNER = { database: 'app', user: 'alice' };

const shapes = new QueryShapes();
function shapeOf(fingerprint: number, sql = 'select 1') {
  return shapes.find(fingerprint) ?? shapes.add(fingerprint, DIALECT, sql);
}

/** A linear congruential generator, so that a sample is the same in every run. */
function seeded(state = 1) {
  return () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;
}

describe('shapes', () => {
  test('two fingerprints that share a slot keep their own texts', () => {
    const [first, second] = [shapeOf(2 ** 52 + 5, 'table a'), shapeOf(2 ** 40 + 5, 'table b')];
    expect([first.text, second.text]).toEqual(['table a', 'table b']);
    expect(shapeOf(2 ** 40 + 5, 'table b')).toBe(second);
  });

  test.each(["'", '$x$', '/*', "E'", '--'])(
    'a sample that ends inside %s shows none of it',
    (open) => {
      const { text } = shapeOf(open.charCodeAt(0), `select ${open}${'secret '.repeat(1000)}`);
      expect(text).toMatch(/^select/);
      expect(text).not.toContain('secret');
    },
  );
});

describe('statement statistics', () => {
  test('a quiet proxy counts every statement', () => {
    const stats = new QueryStats();
    const calls = 3 * EXACT_PER_SECOND;
    for (let n = 0; n < calls; n++) stats.record(OWNER, shapeOf(1), n * 10, 0.5, 2, false);
    expect([...stats.list()]).toMatchObject([
      { calls, totalMs: calls / 2, maxMs: 0.5, waitMs: calls * 2, sampled: false },
    ]);
  });

  test('a busy one estimates fast statements and says so, but is exact for slow and failed ones', () => {
    const stats = new QueryStats(seeded());
    // Four fast statements in a fixed order, which a fixed stride would not tell apart.
    for (let n = 0; n < 400_000; n++) {
      stats.record(OWNER, shapeOf(1 + (n % 4)), n / 50, 0.1, 0, false);
      if (n % 1000 !== 0) continue;
      stats.record(OWNER, shapeOf(5), n / 50, 11, 0, false);
      stats.record(OWNER, shapeOf(6), n / 50, 0.1, 0, true);
    }
    const entries = [...stats.list()].sort((a, b) => a.fingerprint - b.fingerprint);
    for (const { calls, sampled } of entries.slice(0, 4)) {
      expect(Math.abs(calls / 100_000 - 1)).toBeLessThan(0.1);
      expect(sampled).toBe(true);
    }
    expect(entries.slice(4)).toMatchObject([
      { calls: 400, totalMs: 4400, errors: 0, sampled: false },
      { calls: 400, errors: 400, sampled: false },
    ]);
  });

  test('the table is bounded, and keeps what took the most time', () => {
    const stats = new QueryStats();
    stats.record(OWNER, shapeOf(1), 0, 5000, 0, false);
    for (let n = 2; n < 5 * MAX_QUERY_ENTRIES; n++)
      stats.record(OWNER, shapeOf(n), 0, 20, 0, false);
    const entries = [...stats.list()];
    expect(entries.length).toBeLessThanOrEqual(MAX_QUERY_ENTRIES);
    expect(entries[0]).toMatchObject({ fingerprint: 1, totalMs: 5000 });
  });
});

test('applications are bounded, lose no time, and keep the busy and the connected', () => {
  const applications = new Applications();
  const visit = (name: string, ms: number) => {
    const times = applications.join(name);
    times.addQuery(ms);
    applications.leave(times);
  };
  applications.join('connected');
  visit('busy', 1e6);
  for (let n = 0; n < 5 * MAX_APPLICATIONS; n++) visit(`request ${n}`, 1);
  for (let n = 0; n < 10; n++) applications.join(`held ${n}`);
  const entries = applications.list();
  expect(entries.length).toBeLessThanOrEqual(MAX_APPLICATIONS + 1);
  expect(entries.reduce((sum, each) => sum + each.runningMs, 0)).toBe(1e6 + 5 * MAX_APPLICATIONS);
  expect(entries.slice(0, 2).map(({ name }) => name)).toEqual(['connected', 'busy']);

  for (let n = 0; n < 2 * MAX_APPLICATIONS; n++) applications.join(`client ${n}`);
  expect(applications.list()).toHaveLength(MAX_APPLICATIONS + 1);
  expect(applications.list().at(-1)).toMatchObject({ name: '(other)', clients: 1011 });
});

test('the block list is bounded', () => {
  const list = new BlockList();
  const block = (fingerprint: number) => list.add({ fingerprint, since: 0, query: undefined });
  for (let n = 1; n <= MAX_BLOCKED; n++) block(n);
  block(1);
  expect(() => block(MAX_BLOCKED + 1)).toThrow('at most');
  expect(list.size).toBe(MAX_BLOCKED);
});
