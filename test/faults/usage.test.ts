import { expect, test } from 'vitest';
import { growth } from './usage.js';

/** Half an hour, a sample a second, with the ups and downs of a collector and of reconnects. */
function series(mbPerMinute: number, descriptorsPerMinute: number) {
  return Array.from({ length: 1800 }, (_, second) => ({
    residentMb: Math.min(60 + second / 10, 100) + (second % 20) + (mbPerMinute * second) / 60,
    descriptors: 30 + (second % 7) + Math.floor((descriptorsPerMinute * second) / 60),
  }));
}

test('the soak tells a slow leak from warming up and noise', () => {
  expect(growth(series(0, 0))).toEqual([]);
  expect(growth(series(1, 0))).toEqual([expect.stringContaining('residentMb')]);
  expect(growth(series(0, 0.5))).toEqual([expect.stringContaining('descriptors')]);
  expect(growth([])).toHaveLength(2);
});
