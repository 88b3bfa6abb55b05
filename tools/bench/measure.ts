import type { Load } from './load.js';
import type { Target } from './poolers.js';
import type { Stage } from './stage.js';
import { UsageMeter } from './usage.js';
import type { Contender, Measure, Workload } from './workloads.js';

export type Round = Partial<Record<Measure, number>>;
export type Rounds = Partial<Record<Contender, Round[]>>;

export interface Schedule {
  readonly rounds: number;
  readonly seconds: number;
}

/** PgBouncer has only its pool to fill. V8 has the relay to compile as well, on busy cores. */
const WARM_UP_SECONDS: Record<string, number> = { pgbouncer: 1, twin: 1, scrampool: 3, variant: 3 };

/** Starts each contender afresh, warms it up, and then lets them take turns. */
export async function measure(
  stage: Stage,
  workload: Workload,
  schedule: Schedule,
): Promise<Rounds> {
  const entries: { name: string; target: Target; load: Load; rounds: Round[] }[] = [];
  try {
    for (const [name, [pooler, load]] of Object.entries(workload.contenders)) {
      const target = await pooler(stage, `${workload.name}-${name}`);
      entries.push({ name, target, load, rounds: [] });
      const warmUp = WARM_UP_SECONDS[name];
      if (warmUp && !workload.once) await load(stage, target, warmUp);
    }
    for (let round = 0; round < (workload.once ? 1 : schedule.rounds); round++) {
      // Each round starts one further along, so that nobody always runs first.
      for (let turn = 0; turn < entries.length; turn++) {
        const { target, load, rounds } = entries[(round + turn) % entries.length]!;
        rounds.push(await measureRound(stage, target, load, schedule.seconds));
      }
    }
  } finally {
    for (const { name, target } of entries) {
      // Node writes a profile only at an orderly exit.
      const outcome = await target.program?.stop(stage.profileDir ? 'SIGINT' : 'SIGKILL');
      const complaints = outcome?.stderr.match(/^.*("level":"|\b(WARNING|ERROR|FATAL)\b).*$/gm);
      for (const line of complaints?.slice(0, 3) ?? []) console.error(`  ${name} logged: ${line}`);
    }
  }
  return Object.fromEntries(entries.map(({ name, rounds }) => [name, rounds]));
}

async function measureRound(
  stage: Stage,
  target: Target,
  load: Load,
  duration: number,
): Promise<Round> {
  const meter = target.program && new UsageMeter(target.program.pid);
  const { seconds, release, ...figures } = await load(stage, target, duration).finally(() =>
    meter?.stop(),
  );
  try {
    if (!meter) return figures;
    const cores = meter.cores(seconds);
    const cpuUs = figures.throughput && (cores / figures.throughput) * 1e6;
    return { ...figures, cpuUs, cpuPercent: cores * 100, residentMb: meter.residentMb() };
  } finally {
    release?.();
  }
}
