import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Metric, Registry } from 'prom-client';
import { DURATION_BOUNDS_MS } from '../base/histogram.js';
import { FAMILIES, type Family, type Sample, type Scrape, type Standing } from './families.js';
import { type Labels, NO_POOL_LABELS, PoolLabels } from './pool-labels.js';
import { type Durations, type Snapshot, add, combine, mergedPools } from './snapshot.js';

interface Line {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

/** Turns snapshots into Prometheus's text. Nothing is counted here, so a query pays for none of it. */
export class Metrics {
  private readonly poolLabels = new PoolLabels();

  async render(snapshot: Snapshot, standing: Standing, withPoolLabels: boolean): Promise<string> {
    const scrape: Scrape = {
      ...snapshot,
      ...standing,
      pools: mergedPools(snapshot),
      labels: withPoolLabels ? this.poolLabels : NO_POOL_LABELS,
    };
    const texts = [];
    for (const family of FAMILIES) {
      texts.push(await renderFamily(family, scrape));
      // With thousands of pools, clients should not have to wait for the whole scrape.
      await nextTurn();
    }
    return texts.join('');
  }
}

function renderFamily(family: Family, scrape: Scrape): Promise<string> {
  const name = `scrampool_${family.name}`;
  const values: Line[] =
    family.type === 'histogram'
      ? merge(family.read(scrape), add).flatMap((sample) => histogramLines(name, sample))
      : merge<number>(family.read(scrape), family.largest ? Math.max : add).map(
          ([labels, value]) => ({ labels, value }),
        );
  // prom-client's own classes cannot be given finished buckets, but its registry asks only for this.
  const collector = { name, get: () => ({ name, help: family.help, type: family.type, values }) };
  const registry = new Registry();
  registry.registerMetric(collector as unknown as Metric);
  return registry.metrics();
}

function merge<Value>(
  samples: Sample<Value>[],
  join: (a: Value, b: Value) => Value,
): Sample<Value>[] {
  return combine(
    samples,
    ([labels]) => Object.values(labels).join('\0'),
    ([labels, a], [, b]) => [labels, join(a, b)],
  );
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
