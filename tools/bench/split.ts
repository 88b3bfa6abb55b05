/** The workloads of `target: split`: selects beside a steady writer, with a streaming standby. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { Cluster } from '../postgres/cluster.js';
import { waitFor } from '../system/wait.js';
import { epochMs, type Load, repeat, together } from './load.js';
import type { Rounds } from './measure.js';
import { pgbench } from './pgbench.js';
import { direct, type Pooler, scrampool } from './poolers.js';
import { PGBENCH_SCALE } from './stage.js';
import { sum } from './statistics.js';
import { cpuMsOf, withDescendants } from './usage.js';
import type { Workload } from './workloads.js';

const WRITES_PER_SECOND = 100;

/** Its writes are not counted as operations. */
const writer: Load = async ({ login }, { host, port }) => {
  const client = new pg.Client({ host, port, ...login });
  await client.connect();
  let dueAt = 0;
  const write = async (): Promise<void> => {
    dueAt = Math.max(dueAt + 1000 / WRITES_PER_SECOND, epochMs());
    await sleep(dueAt - epochMs());
    const account = Math.ceil(Math.random() * PGBENCH_SCALE * 100_000);
    await client.query(
      `UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = ${account}`,
    );
  };
  const clients = repeat([write], () => client.end());
  return { ...clients, finish: () => clients.finish().then(() => []) };
};

function cpuMsOfCluster({ dataDir }: Cluster): number {
  const postmaster = parseInt(readFileSync(join(dataDir, 'postmaster.pid'), 'latin1'));
  return sum(withDescendants(postmaster).map(cpuMsOf));
}

async function splitReads(httpPort: number | undefined, role: string): Promise<number> {
  const text = await (await fetch(`http://127.0.0.1:${httpPort}/metrics`)).text();
  const samples = text.matchAll(/^scrampool_split_reads_total\{.*role="(\w+)".*\} (\S+)$/gm);
  return sum([...samples].map(([, where, count]) => (where === role ? Number(count) : 0)));
}

/** The standby lasts as long as this contender, and so also replays the other contenders' writes. */
const splitting: Pooler = async (stage, name) => {
  const { server } = stage;
  const standby = await Cluster.create(server.details.bindir, {
    standbyOf: server,
    settings: { shared_buffers: '512MB' },
  });
  try {
    await waitFor(async () => (await server.sql('SELECT FROM pg_stat_replication')).length);
    const target = await scrampool({ standbyPort: standby.port })(stage, name);
    return {
      ...target,
      primaryCpuMs: () => cpuMsOfCluster(server),
      readsOnStandby: () => splitReads(target.httpPort, 'standby'),
      readsOnPrimary: () => splitReads(target.httpPort, 'primary'),
      cleanUp: () => standby.destroy(),
    };
  } catch (error) {
    await standby.destroy();
    throw error;
  }
};

const primaryOnly: Pooler = async (stage, name) => ({
  ...(await scrampool()(stage, name)),
  primaryCpuMs: () => cpuMsOfCluster(stage.server),
});

/** A round trip is what `SELECT 1` takes on a direct connection. */
function addRoundTrips({ variant = [], baseline = [], trip = [] }: Rounds): void {
  for (const [at, round] of variant.entries()) {
    round.addedTrips = (round.medianMs! - baseline[at]!.medianMs!) / (trip[at]?.medianMs ?? NaN);
  }
}

export function splitWorkloads(): Workload[] {
  const [many, one] = [64, 1].map((clients) => together([pgbench({ clients }), writer]));
  const sides = { subject: 'variant', baseline: 'baseline' };
  const title = `target: split against primary, beside ${WRITES_PER_SECOND} writes a second`;
  return [
    {
      name: 'split',
      contenders: { variant: [splitting, many!], baseline: [primaryOnly, many!] },
      comparisons: [
        {
          ...sides,
          title: `Selects, ${title}`,
          goals: [
            { measure: 'primaryPercent', under: 10 },
            { measure: 'primaryCpuUs', atMost: 0.33 },
            { measure: 'throughput' },
            { measure: 'cpuUs' },
          ],
        },
      ],
      coarse: true,
    },
    {
      name: 'split-latency',
      contenders: {
        variant: [splitting, one!],
        baseline: [primaryOnly, one!],
        trip: [direct, pgbench({ clients: 1, scripts: ['SELECT 1'] })],
      },
      derive: addRoundTrips,
      comparisons: [
        {
          ...sides,
          title: `One client, ${title}`,
          goals: [
            { measure: 'addedTrips', under: 2 },
            { measure: 'medianMs' },
            { measure: 'primaryPercent', under: 10 },
          ],
        },
      ],
      coarse: true,
    },
  ];
}
