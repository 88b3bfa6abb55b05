import { expect, test } from 'vitest';
import { figuresOf, verdict } from '../../tools/bench/compare.js';
import type { Round } from '../../tools/bench/measure.js';
import { workloads } from '../../tools/bench/workloads.js';

const resultOf = (ours: Round[], theirs: Round[]) => ({
  title: '',
  subject: 'ours',
  baseline: 'theirs',
  goals: [],
  rounds: { ours, theirs },
});

function compare(ours: number[], theirs: number[]) {
  const series = (values: number[]) => values.map((throughput) => ({ throughput }));
  return figuresOf(resultOf(series(ours), series(theirs)), 'throughput');
}

test('a change in speed that falls on both contenders is no noise', () => {
  expect(compare([150, 300, 600], [100, 200, 400])).toMatchObject({ ratio: 1.5, noise: 0 });
});

test('noise is two standard errors of the ratio', () => {
  // The standard deviation of 90 and 110 is 10√2, so the standard error of their mean is 10.
  const { ratio, noise } = compare([90, 110], [100, 100]);
  expect(ratio).toBe(1);
  expect(noise).toBeCloseTo(0.2);
});

test('CPU for each operation is all the CPU over all the operations', () => {
  const turns = [
    { throughput: 900, cpuUs: 10 },
    { throughput: 100, cpuUs: 110 },
  ];
  expect(figuresOf(resultOf(turns, turns), 'cpuUs').subject).toBeCloseTo(20);
});

test.each([
  [97, { atLeast: 1 }, 'missed, within noise'],
  [103, { atLeast: 1 }, 'met, within noise'],
  [103, { atMost: 1 }, 'missed, within noise'],
  [103, { atLeast: 1.2 }, 'missed'],
  [94, { atLeast: 0.85 }, 'met'],
  [106, { atMost: 1 }, 'missed'],
  [140, { under: 150 }, 'met'],
  [150, { under: 150 }, 'missed'],
])('%d against 100, with a noise of 4 and the goal %j, is reported as %s', (ours, goal, words) => {
  const figures = compare([ours - 2, ours + 2], [100, 100]);
  expect(verdict({ measure: 'throughput', ...goal }, figures)).toBe(words);
});

test('one round has no noise to hide in, and a contender that did not run misses its goal', () => {
  expect(verdict({ measure: 'throughput', atLeast: 1 }, compare([99], [100]))).toBe('missed');
  expect(verdict({ measure: 'throughput', atMost: 1 }, compare([], [100]))).toBe('missed');
});

test('each row compares contenders of its own workload', () => {
  for (const { contenders, comparisons } of workloads(true)) {
    const named = comparisons.flatMap(({ subject, baseline }) => [subject, baseline]);
    expect(Object.keys(contenders)).toEqual(expect.arrayContaining(named));
  }
});
