import { expect, test } from 'vitest';
import { renderMetrics, Scraper } from '../../src/observe/metrics.js';
import { MAX_LABELLED_DATABASES, MAX_LABELLED_POOLS } from '../../src/observe/pool-labels.js';
import { joinSnapshots, lastingCounters, type Snapshot } from '../../src/observe/snapshot.js';
import { MAX_LEDGER_ENTRIES, TrafficLedger } from '../../src/pools/stats.js';
import { parseMetrics, sumOf } from '../support/index.js';
import { FACTS, poolOf, trafficOf } from './samples.js';

async function scrape(parts: Partial<Snapshot>[], metrics = new Scraper(), poolLabels = true) {
  const samples = parseMetrics(
    await renderMetrics(metrics.scrapeOf(joinSnapshots(parts), FACTS, poolLabels)),
  );
  return { samples, named: (name: string) => samples.filter((each) => each.name === name) };
}

const worker = (queries: number, longestWaitMs: number): Partial<Snapshot> => ({
  traffic: [trafficOf('app', 'alice', queries)],
  logins: [{ method: 'md5', result: 'success', count: queries }],
  pools: [poolOf('app', 'alice', longestWaitMs)],
});

test("workers' counts are added, but not a pool's size or its longest wait", async () => {
  const { samples, named } = await scrape([worker(3, 500), worker(4, 2000)]);
  expect(named('scrampool_queries_total')).toMatchObject([{ value: 7 }]);
  expect(sumOf(samples, 'scrampool_client_connections', { state: 'waiting' })).toBe(4);
  expect(sumOf(samples, 'scrampool_pinned_servers')).toBe(2);
  expect(sumOf(samples, 'scrampool_pool_size')).toBe(20);
  expect(sumOf(samples, 'scrampool_longest_wait_seconds')).toBe(2);
  const bucket = (le: string) => sumOf(samples, 'scrampool_query_duration_seconds_bucket', { le });
  expect([bucket('0.001'), bucket('0.0025'), bucket('+Inf')]).toEqual([0, 7, 7]);
  expect(sumOf(samples, 'scrampool_query_duration_seconds_sum')).toBeCloseTo(0.014);
});

test.each([false, true])(
  'what one worker knows of a host is not hidden by another',
  async (swap) => {
    const blank = {
      host: 'db:5432',
      up: true,
      lagMs: undefined,
      conflict: false,
      error: undefined,
    };
    const parts: Partial<Snapshot>[] = [
      { hosts: [{ ...blank, role: 'unknown' }] },
      { hosts: [{ ...blank, role: 'standby', lagMs: 1000 }] },
      { hosts: [{ ...blank, role: 'standby', lagMs: 3000, conflict: true }] },
    ];
    const { named } = await scrape(swap ? parts.reverse() : parts);
    expect(named('scrampool_host_up')).toMatchObject([{ labels: { role: 'standby' }, value: 1 }]);
    expect(named('scrampool_host_lag_seconds')).toMatchObject([{ value: 3 }]);
    expect(named('scrampool_host_conflict')).toMatchObject([{ value: 1 }]);
  },
);

test('workers that have ended leave their counters and no gauges', async () => {
  const ended = lastingCounters([lastingCounters([worker(3, 0)]), worker(4, 0)]);
  expect(ended.logins).toEqual([{ method: 'md5', result: 'success', count: 7 }]);
  const { samples } = await scrape([ended, worker(1, 0)]);
  expect(sumOf(samples, 'scrampool_queries_total')).toBe(8);
  expect(sumOf(samples, 'scrampool_client_connections')).toBe(6);
});

test('without pool labels there is one series for all', async () => {
  const parts = [worker(3, 0), { traffic: [trafficOf('other', 'bob', 1)] }];
  const { samples, named } = await scrape(parts, new Scraper(), false);
  expect(named('scrampool_queries_total')).toMatchObject([{ value: 4 }]);
  expect(samples.filter(({ labels }) => 'database' in labels || 'user' in labels)).toEqual([]);
});

test('a name stays one label value, whatever it holds', async () => {
  const database = 'a",user="b"} 1\nscrampool_max_clients 9\\';
  const { named } = await scrape([{ traffic: [trafficOf(database, 'é', 1)] }]);
  expect(named('scrampool_queries_total')).toMatchObject([{ labels: { database, user: 'é' } }]);
  expect(named('scrampool_max_clients')).toMatchObject([{ value: 1 }]);
});

test('label sets are bounded, lose no count and never change owner', async () => {
  const metrics = new Scraper();
  const traffic = [
    ...Array.from({ length: MAX_LABELLED_DATABASES + 5 }, (_, n) => trafficOf(`d${n}`, 'u', 1)),
    ...Array.from({ length: MAX_LABELLED_POOLS }, (_, n) => trafficOf('d0', `u${n}`, 1)),
  ];
  const first = await scrape([{ traffic }], metrics);
  expect(first.named('scrampool_queries_total')).toHaveLength(MAX_LABELLED_POOLS + 2);
  expect(sumOf(first.samples, 'scrampool_queries_total')).toBe(traffic.length);
  expect(sumOf(first.samples, 'scrampool_queries_total', { database: '(other)' })).toBe(5);
  const second = await scrape([{ traffic: traffic.reverse() }], metrics);
  const series = ({ named }: typeof first) =>
    named('scrampool_queries_total').map((each) => JSON.stringify(each));
  expect(series(second).sort()).toEqual(series(first).sort());
});

test('the ledger keeps a bounded number of pools apart', () => {
  const ledger = new TrafficLedger();
  for (let n = 0; n < MAX_LEDGER_ENTRIES + 3; n++) ledger.of(`d${n}`, 'u').binds++;
  expect(ledger.entries()).toHaveLength(MAX_LEDGER_ENTRIES + 1);
  expect(ledger.entries().at(-1)).toMatchObject({ database: '(other)', traffic: { binds: 3 } });
  expect(ledger.of('d0', 'u').binds).toBe(1);
});
