import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  eligibleHosts,
  nextLeadership,
  NO_LEADER,
  primaryOf,
  rivalsOf,
  type HostStatus,
  type HostPolicy,
} from '../../src/hosts/election.js';
import { MAX_WAL_SAMPLES, WalHistory } from '../../src/hosts/wal-history.js';
import { fuzz } from '../support/index.js';

const STATUSES: Record<string, HostStatus> = {
  P: { state: 'primary' },
  D: { state: 'primary', diverged: true },
  S: { state: 'standby', lagMs: 0 },
  L: { state: 'standby', lagMs: 5000 },
  '-': { state: 'down' },
  '?': { state: 'unknown' },
};

/** Each word is one moment, with a letter for each of the hosts a, b and c. */
function after(history: string) {
  let leadership = NO_LEADER;
  let statuses = new Map<string, HostStatus>();
  for (const moment of history.split(' ')) {
    statuses = new Map([...moment].map((letter, index) => ['abc'[index]!, STATUSES[letter]!]));
    leadership = nextLeadership(leadership, statuses);
  }
  return [leadership, statuses] as const;
}

test.each([
  ['the one claimant leads', 'SP-', 'b', ''],
  ['nothing is decided before every host was probed', 'P?', undefined, ''],
  ['two claimants at the start', 'P? PP', undefined, 'ab'],
  ['one of the two gives up', 'PP -P', 'b', ''],
  ['a crash and a promotion', 'PS -S -P', 'b', ''],
  ['a switchover and back', 'PS -P SP PS', 'a', ''],
  ['a promotion beside a live primary', 'PS PP', 'a', 'b'],
  ['the old primary is stopped after the promotion', 'PS PP -P', 'b', ''],
  ['a lasting rival does not inherit a restart', 'PS PD -P', undefined, 'b'],
  ['nor after a restart of its own', 'PS PD P- -P', undefined, 'b'],
  ['and the present one goes on', 'PS PD -P PP', 'a', 'b'],
  ['a rival that was rebuilt as a standby may lead', 'PS PD PS -P', 'b', ''],
  ['the old primary returns', 'PS -P PP', 'b', 'a'],
  ['and its successor fails', 'PS -P PP P-', undefined, 'a'],
  ['it returns as a standby, and is promoted', 'PS -P SP S- P-', 'a', ''],
  ['two are promoted', 'PSS -PP', undefined, 'bc'],
  ['the primary returns to two claimants', 'PSS -PP PPP', 'a', 'bc'],
  ['a deposed primary does not block a third', 'PSS -PS PPS P-P', 'c', 'a'],
  ['a primary that is being probed anew keeps its place', 'PP P- PP ?P PP', 'a', 'b'],
])('%s', (_name, history, primary, rivals) => {
  expect(primaryOf(...after(history))).toBe(primary);
  expect(rivalsOf(...after(history)).join('')).toBe(rivals);
});

test.each<[Partial<HostPolicy>, string, string]>([
  [{ target: 'standby' }, 'PSL', 'bc'],
  [{ target: 'standby', maxLagMs: 1000 }, 'PSL', 'b'],
  [{ target: 'standby' }, 'P--', ''],
  [{ target: 'prefer-standby', maxLagMs: 1000 }, 'P-L', 'a'],
  [{ target: 'prefer-standby' }, 'PS- P?-', ''],
  [{ target: 'prefer-standby' }, 'P-- P-S', 'c'],
  [{ target: 'prefer-standby' }, 'PP-', ''],
  [{ target: 'any', maxLagMs: 1000 }, 'PPL', 'ab'],
  [{ target: 'standby', primaryFirst: true }, 'SPS', 'b'],
  [{ primaryFirst: true }, 'S-S', 'ac'],
  [{ primaryFirst: true }, 'PP-', ''],
  [{ target: 'any', primaryFirst: true }, 'PP-', 'ab'],
])('%o after %s uses "%s"', (policy, history, hosts) => {
  const defaults = { target: 'primary', primaryFirst: false, maxLagMs: 0 } as const;
  expect(eligibleHosts({ ...defaults, ...policy }, ...after(history)).join('')).toBe(hosts);
});

test('writes never leave a primary that is still one, and deciding again changes nothing', () => {
  const moment = fc.string({ unit: fc.constantFrom(...'PDS-?'), minLength: 3, maxLength: 3 });
  fc.assert(
    fc.property(fc.array(moment, { minLength: 1 }), moment, (past, next) => {
      const before = primaryOf(...after(past.join(' ')));
      const [leadership, statuses] = after([...past, next].join(' '));
      if (before && statuses.get(before)!.state === 'primary') {
        expect(primaryOf(leadership, statuses)).toBe(before);
      }
      expect(nextLeadership(leadership, statuses)).toEqual(leadership);
    }),
    fuzz(1000),
  );
});

describe('lag', () => {
  test('is the age of the oldest position that a standby lacks', () => {
    const history = new WalHistory();
    history.record(100n, 0);
    history.record(100n, 60_000);
    expect(history.lagMs(100n)).toBe(0);
    history.record(200n, 61_000);
    expect(history.lagMs(100n)).toBe(0);
    history.record(300n, 64_000);
    expect([100n, 250n, 300n].map((replayed) => history.lagMs(replayed))).toEqual([3000, 0, 0]);
  });

  test('is unknown for a standby that lacks what was written before the first look', () => {
    const history = new WalHistory();
    expect(history.lagMs(50n)).toBeUndefined();
    history.record(100n, 0);
    expect(history.lagMs(50n)).toBe(Infinity);
  });

  test('is not made by a record that the primary has flushed only in part', () => {
    const history = new WalHistory();
    history.record(1_000_000n, 0);
    for (const at of [1000, 9000]) history.record(8192n * 1000n, at);
    expect(history.lagMs(8192n * 1000n - 40n)).toBe(0);
  });

  test('does not count WAL that was lost when a standby took over the same name', () => {
    const history = new WalHistory();
    history.record(100n, 0);
    history.record(900n, 1000);
    history.record(500n, 60_000);
    history.record(500n, 90_000);
    expect([100n, 500n].map((replayed) => history.lagMs(replayed))).toEqual([30_000, 0]);
  });

  test('stays about right once the history is thinned', () => {
    const history = new WalHistory();
    const count = 3 * MAX_WAL_SAMPLES;
    for (let step = 0; step <= count; step++) history.record(BigInt(2 * step + 1), step);
    expect(history.lagMs(1n)).toBeGreaterThan(count - 100);
    expect(history.lagMs(BigInt(2 * (count - 10) + 1))).toBeCloseTo(9, -1);
  });
});
