import { readdirSync, readFileSync } from 'node:fs';
import { median } from '../../tools/bench/statistics.js';

export interface Usage {
  readonly residentMb: number;
  readonly descriptors: number;
}

/** How far the last third may lie above the second. The first is left to the heap to settle in. */
const TOLERANCE: Usage = { residentMb: 8, descriptors: 4 };

/** From Linux's /proc. */
export function usageOf(pid: number): Usage {
  const kilobytes = /^VmRSS:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))![1];
  return {
    residentMb: (Number(kilobytes) * 1024) / 1e6,
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
  };
}

/** The median of each of so many equal stretches. */
export function medians(samples: readonly Usage[], stretches: number): Usage[] {
  const edge = (index: number) => Math.round((index * samples.length) / stretches);
  return Array.from({ length: stretches }, (_, index) => {
    const stretch = samples.slice(edge(index), edge(index + 1));
    return {
      residentMb: median(stretch.map(({ residentMb }) => residentMb)),
      descriptors: median(stretch.map(({ descriptors }) => descriptors)),
    };
  });
}

/** What is not flat. Too few samples to tell count as growth. */
export function growth(samples: readonly Usage[]) {
  const [, before, after] = medians(samples, 3) as [Usage, Usage, Usage];
  return (['residentMb', 'descriptors'] as const)
    .filter((measure) => !(after[measure] - before[measure] <= TOLERANCE[measure]))
    .map((measure) => `${measure} grew from ${before[measure]} to ${after[measure]}`);
}
