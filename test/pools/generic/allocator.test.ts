import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Allocator } from '../../../src/budget/allocator.js';
import type { Claim, Limit } from '../../../src/budget/budget.js';
import { LimitState } from '../../../src/budget/limit-state.js';
import { fuzz } from '../../support/index.js';
import { limit } from './simulation.js';

/** An allocator whose clock moves at every reading, so that no two accounts are level. */
function setUp() {
  let time = 0;
  const tasks: (() => void)[] = [];
  const allocator = new Allocator({ now: () => (time += 0.001), defer: (it) => tasks.push(it) });
  const settle = (ms = 0) => {
    time += ms;
    if (ms > 0) allocator.tick();
    while (tasks.length > 0) tasks.shift()!();
  };
  const open = (limits: Limit[]) => {
    const account = allocator.open(({ granted, ceiling }) => {
      one.held += granted;
      one.ceiling = ceiling;
    });
    const one = {
      held: 0,
      ceiling: Infinity,
      reads: 0,
      report(demand: number, returned = 0, settled = 0) {
        one.held -= returned;
        const claim: Claim = {
          limits,
          demand,
          minimum: 0,
          overdue: false,
          // Each division reads this once for each account that takes part.
          get settled() {
            one.reads++;
            return settled;
          },
        };
        account.report(claim, returned);
        settle();
      },
    };
    return one;
  };
  return { open, settle };
}

test.each([
  ['one limit', [limit('host', 5)]],
  ['two limits', [limit('role', 3), limit('host', 5)]],
])('a division of %s passes over those far back in the line', (_name, shared) => {
  const { open, settle } = setUp();
  const all = Array.from({ length: 500 }, (_, n) => open([limit(`size${n}`, 20), ...shared]));
  for (const one of all) one.report(1);
  for (const one of all) {
    expect(one.held).toBe(1);
    settle(1);
    one.report(0, 1);
  }
  expect(all.reduce((sum, { reads }) => sum + reads, 0) / all.length).toBeLessThan(60);
});

test('those that another limit holds back do not keep the line behind them waiting', () => {
  const { open } = setUp();
  const host = limit('host', 2);
  for (let n = 0; n < 10; n++) {
    const role = limit(`role${n}`, 1);
    open([limit(`elsewhere${n}`, 20), role]).report(1);
    open([limit(`blocked${n}`, 20), role, host]).report(1);
  }
  const last = open([limit('last', 20), host]);
  last.report(1);
  expect(last.held).toBe(1);
});

test('the slots go to the same accounts as when all take part in every division', () => {
  const shared = [limit('a', 1), limit('b', 2), limit('c', 2), limit('d', 3)];
  const accounts = fc.array(fc.subarray(shared), { minLength: 20, maxLength: 20 });
  const step = fc.record({ who: fc.nat(19), demand: fc.nat(1), stuck: fc.boolean() });
  const steps = fc.array(fc.tuple(step, fc.constantFrom(0, 0, 100, 300)), { size: 'large' });
  const property = fc.property(accounts, steps, (limits, script) => {
    const play = () => {
      const { open, settle } = setUp();
      const all = limits.map((each, n) => open([limit(`size${n}`, 20), ...each]));
      return script.map(([{ who, demand, stuck }, wait]) => {
        const one = all[who]!;
        const kept = stuck ? one.held : Math.min(one.held, one.ceiling, demand);
        one.report(demand, one.held - kept, stuck ? kept : 0);
        settle(wait);
        return all.map(({ held, ceiling }) => (held > 0 ? `${held}/${ceiling}` : '')).join();
      });
    };
    const real = play();
    const everyone = vi.spyOn(LimitState.prototype, 'contenders').mockImplementation(function (
      this: LimitState,
    ) {
      return [...this.accounts];
    });
    try {
      expect(real).toEqual(play());
    } finally {
      everyone.mockRestore();
    }
  });
  fc.assert(property, fuzz(10));
});
