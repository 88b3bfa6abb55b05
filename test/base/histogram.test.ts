import { expect, test } from 'vitest';
import { DURATION_BOUNDS_MS, DurationHistogram } from '../../src/base/histogram.js';

test('a duration counts under the first bound that it does not exceed', () => {
  const powersOfTwo = Array.from({ length: 50 }, (_, index) => 2 ** (index - 8));
  const near = (ms: number) => [ms * 0.999_999, ms, ms * 1.000_001];
  for (const ms of [-3, -0.01, 0, ...[...DURATION_BOUNDS_MS, ...powersOfTwo].flatMap(near)]) {
    const histogram = new DurationHistogram();
    histogram.record(ms);
    const exceeded = DURATION_BOUNDS_MS.filter((bound) => ms > bound).length;
    expect(histogram.buckets.indexOf(1), `${ms} ms`).toBe(exceeded);
  }
});
