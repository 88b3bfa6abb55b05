import { expect, test } from 'vitest';
import { figuresOf, verdict } from '../../tools/bench/compare.js';

function compare(scrampool: number[], pgbouncer: number[], twin: number[]) {
  const series = (values: number[]) => values.map((throughput) => ({ throughput }));
  const rounds = { scrampool: series(scrampool), pgbouncer: series(pgbouncer), twin: series(twin) };
  return figuresOf(
    { title: '', subject: 'scrampool', baseline: 'pgbouncer', goals: [], rounds },
    'throughput',
  );
}

test('a ratio is of medians, and noise is the median gap between the two PgBouncers', () => {
  const { ratio, noise } = compare([10, 300, 900], [100, 200, 400], [101, 190, 600]);
  expect(ratio).toBe(1.5);
  expect(noise).toBeCloseTo(0.05);
});

test.each([
  [97, { atLeast: 1 }, 'tie'],
  [103, { atLeast: 1 }, 'tie'],
  [103, { atMost: 1 }, 'tie'],
  [103, { atLeast: 1.2 }, 'missed (tie)'],
  [94, { atLeast: 1 }, 'missed'],
  [94, { atLeast: 0.9 }, 'met'],
  [106, { atMost: 1 }, 'missed'],
  [140, { under: 150 }, 'met'],
  [150, { under: 150 }, 'missed'],
])('%d against 100, with a noise of 5 and the goal %j, is reported as %s', (ours, goal, word) => {
  expect(verdict({ measure: 'throughput', ...goal }, compare([ours], [100], [105]))).toBe(word);
});

test('nothing is a tie where the noise was not measured', () => {
  expect(verdict({ measure: 'throughput', atLeast: 1 }, compare([99], [100], []))).toBe('missed');
});
