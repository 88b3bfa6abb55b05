// Prometheus's text, made from snapshots by `Scraper` and `renderMetrics`. Nothing is counted here, so
// a query pays for none of it.

import { type Metric, Registry } from 'prom-client';
import { DURATION_BOUNDS_MS } from '../base/histogram.js';
import { turns } from '../base/turns.js';
import type { Durations } from '../pools/stats.js';
import { FAMILIES, type Family, type Sample, type Scrape, type ScrapeFacts } from './families.js';
import { type Labels, NO_POOL_LABELS, PoolLabels } from './pool-labels.js';
import { type Snapshot, add, mergedPools } from './snapshot.js';

interface Line {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

/** So many lines are formatted in one step. */
const LINES_PER_STEP = 200;

/** Gives snapshots their labels, and remembers which names have series of their own. */
export class Scraper {
  private readonly poolLabels = new PoolLabels();

  scrapeOf(snapshot: Snapshot, facts: ScrapeFacts, withPoolLabels: boolean): Scrape {
    const labels = withPoolLabels ? this.poolLabels : NO_POOL_LABELS;
    return { ...snapshot, ...facts, pools: mergedPools(snapshot), labels };
  }
}

export async function renderMetrics(scrape: Scrape): Promise<string> {
  const texts = [];
  for (const family of FAMILIES) {
    if (turns.over) await turns.next();
    texts.push(await renderFamily(family, scrape));
  }
  return texts.join('');
}

async function renderFamily(family: Family, scrape: Scrape): Promise<string> {
  const name = `scrampool_${family.name}`;
  const lines: Line[] = [];
  if (family.type === 'histogram') {
    const samples = await merge(family.read(scrape), add);
    await turns.each(samples, (sample) => lines.push(...histogramLines(name, sample)));
  } else {
    const samples = await merge<number>(family.read(scrape), family.largest ? Math.max : add);
    for (const [labels, value] of samples) lines.push({ labels, value });
  }
  const heading = await format(name, family, []);
  const texts = [heading];
  for (let at = 0; at < lines.length; at += LINES_PER_STEP) {
    const text = await format(name, family, lines.slice(at, at + LINES_PER_STEP));
    texts.push(text.slice(heading.length));
    if (turns.over) await turns.next();
  }
  return texts.join('');
}

function format(name: string, { help, type }: Family, values: Line[]): Promise<string> {
  // prom-client's own classes cannot be given finished buckets, but its registry asks only for this.
  const collector = { name, get: () => ({ name, help, type, values }) };
  const registry = new Registry();
  registry.registerMetric(collector as unknown as Metric);
  return registry.metrics();
}

async function merge<Value>(
  samples: Iterable<Sample<Value>>,
  join: (a: Value, b: Value) => Value,
): Promise<Iterable<Sample<Value>>> {
  const merged = new Map<string, Sample<Value>>();
  await turns.each(samples, (sample) => {
    const key = Object.values(sample[0]).join('\0');
    const earlier = merged.get(key);
    merged.set(key, earlier ? [earlier[0], join(earlier[1], sample[1])] : sample);
  });
  return merged.values();
}

function histogramLines(name: string, [labels, durations]: Sample<Durations>): Line[] {
  let below = 0;
  const buckets = durations.buckets.map((count, index): Line => {
    const boundMs = DURATION_BOUNDS_MS[index];
    const le = boundMs === undefined ? '+Inf' : boundMs / 1000;
    return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: (below += count) };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels, value: durations.totalMs / 1000 },
    { metricName: `${name}_count`, labels, value: durations.count },
  ];
}
