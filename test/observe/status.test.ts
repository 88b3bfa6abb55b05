import { expect, test } from 'vitest';
import type { ScrapeFacts } from '../../src/observe/families.js';
import { printable, shortCount, shortDuration } from '../../src/observe/format.js';
import type { ServicePhase } from '../../src/observe/http.js';
import { Scraper } from '../../src/observe/metrics.js';
import { joinSnapshots, type Snapshot } from '../../src/observe/snapshot.js';
import { renderStatusPage } from '../../src/observe/status-page.js';
import { StatusHistory, statusOf } from '../../src/observe/status.js';
import { FACTS, poolOf, trafficOf } from './samples.js';

interface Situation extends Partial<Snapshot>, Partial<ScrapeFacts> {
  phase?: ServicePhase;
  poolLabels?: boolean;
}

function status({ phase = 'ready', poolLabels = true, ...parts }: Situation) {
  const snapshot = joinSnapshots([parts]);
  const history = new StatusHistory(0);
  history.add(snapshot, 2000);
  const scrape = new Scraper().scrapeOf(snapshot, { ...FACTS, ...parts }, poolLabels);
  return statusOf(scrape, phase, history);
}

const host = { role: 'unknown', lagMs: undefined, conflict: false, error: 'private' } as const;
const down = (name: string) => ({ ...host, host: name, up: false });
const paused = (database?: string) => ({ database, hold: 'paused' as const });
const failedLookups = (count: number) => [{ source: 'query', result: 'unreachable', count }];

test.each<[Situation, string]>([
  [{ pools: [poolOf('app', 'alice', 20)] }, 'All is well.'],
  [{ holds: [paused(), paused('app')] }, 'All databases are paused.'],
  [{ holds: [paused('app'), paused('app')] }, 'Database app is paused.'],
  [{ holds: [paused('app')], poolLabels: false }, 'A database is paused.'],
  [{ hosts: [...'abcde'].map(down) }, 'Hosts a, b, c, and 2 more are down.'],
  [{ lookups: failedLookups(1) }, 'Credential lookups have failed in the last minute.'],
  [{ phase: 'lookup refused' }, 'PostgreSQL refuses the credential lookup.'],
  [{ blockedStatements: [2, 2] }, '2 statements are blocked.'],
  [{ phase: 'draining' }, 'scrampool is shutting down.'],
  [
    { pools: [poolOf('app', 'alice', 2500)], lastReloadSuccessful: false },
    '2 clients have been waiting up to 2.5s for a server connection and the last reload failed.',
  ],
])('the sentence for %j', (situation, sentence) => {
  expect(status(situation)).toMatchObject({ sentence, healthy: sentence === 'All is well.' });
});

test('without pool labels the page names no database or role, and never a host error', () => {
  const situation = {
    pools: [poolOf('ledger', 'alice', 2500), poolOf('stock', 'bob', 0)],
    idleTransactions: [{ database: 'stock', user: 'bob', count: 1, longestMs: 5 }],
    holds: [paused('ledger')],
    hosts: [down('db:5432')],
  };
  expect(renderStatusPage(status(situation))).toMatch(/ledger.*alice/);
  const summed = status({ ...situation, poolLabels: false });
  expect(summed.pools).toMatchObject([{ size: 40, inUse: 2, waiting: 4, idleInTransaction: 1 }]);
  expect(renderStatusPage(summed)).not.toMatch(/ledger|stock|alice|bob|private/);
});

test('of many pools, one that waits is among those shown', () => {
  const pools = Array.from({ length: 80 }, (_, n) => poolOf(`d${n}`, 'u', n === 79 ? 5000 : 0));
  const shown = status({ pools });
  expect(shown.pools[0]!.database).toBe('d79');
  expect(shown.pools.length + shown.poolsLeftOut).toBe(80);
  expect(shown.poolsLeftOut).toBeGreaterThan(0);
});

test('the history gives rates, stays bounded, and forgets a failed lookup', () => {
  const history = new StatusHistory(0);
  const at = (queries: number) =>
    joinSnapshots([{ traffic: [trafficOf('app', 'alice', queries)], lookups: failedLookups(1) }]);
  history.add(at(10), 2000);
  history.add(at(50), 6000);
  expect(history.points.map((point) => point.queriesPerSecond)).toEqual([5, 10]);
  expect(history.lookupFailedLately).toBe(true);
  for (let instant = 6000; instant < 2e6; instant += 250) history.add(at(0), instant);
  expect(history.points.length).toBeLessThanOrEqual(601);
  expect(history.lookupFailedLately).toBe(false);
});

test('figures are short, and names are printable', () => {
  const durations = [0, 0.25, 12.34, 999.6, 59_990, 200_000, 7_500_000, 1e9];
  expect(durations.map(shortDuration).join(' ')).toBe('0 0.25ms 12.3ms 1s 1m00s 3m20s 2h05m 11d');
  expect([0.04, 7, 12_345, 999_999].map(shortCount).join(' ')).toBe('0 7 12.3K 1M');
  expect(printable('é\n\x1b\x9b\u202e')).toBe('é\\x0a\\x1b\\x9b\\u202e');
});
