/**
 * Runs one workload. All its contenders are up at once and take many short turns, so that a change
 * in the machine's speed falls on all of them alike.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { type Clients, epochMs, type Operation } from './load.js';
import type { Target } from './poolers.js';
import type { Stage } from './stage.js';
import { median, quantile, sum } from './statistics.js';
import { cpuMsOf, memoryMbOf, withDescendants } from './usage.js';
import type { Contender, Measure, Workload } from './workloads.js';

/** One contender's figures in one turn. */
export type Round = Partial<Record<Measure, number>>;
export type Rounds = Record<string, Round[]>;

export interface Schedule {
  readonly rounds: number;
  /** The measured part of a turn. */
  readonly seconds: number;
  /** Called for each contender once it is warm. */
  readonly onWarm?: (target: Target) => void;
}

/** The measured part of a turn, and what the pooler's processes used in it. */
interface Turn {
  readonly start: number;
  readonly end: number;
  readonly cpuMs: number;
  readonly residentMb: number;
  /** NaN outside the workloads of `target: split`. */
  readonly primaryCpuMs: number;
  readonly primaryPercent: number;
}

interface Entrant {
  readonly name: string;
  readonly target: Target;
  readonly turns: Turn[];
  clients?: Clients;
}

/** Before the measured part the queue fills, and after it the queue empties. */
const LEAD_IN_MS = 30;
const DRAIN_MS = 20;

/** How much longer and how much fewer the turns of a `coarse` workload are. */
const COARSE = { longer: 4, fewer: 6 };

export async function measure(
  stage: Stage,
  { name, contenders, coarse, apart, derive }: Workload,
  schedule: Schedule,
): Promise<Rounds> {
  const all = Object.entries(contenders);
  const rounds = Math.ceil(schedule.rounds / (coarse ? COARSE.fewer : 1));
  const stretch = coarse ? COARSE.longer : 1;
  const results: Rounds = {};
  for (const group of apart ? all.map((one) => [one]) : [all]) {
    Object.assign(results, await alternate(stage, name, group, { ...schedule, rounds }, stretch));
  }
  derive?.(results);
  return results;
}

async function alternate(
  stage: Stage,
  workload: string,
  contenders: readonly (readonly [string, Contender])[],
  { rounds, seconds, onWarm }: Schedule,
  stretch: number,
): Promise<Rounds> {
  const entrants: Entrant[] = [];
  try {
    for (const [name, [pooler, load]] of contenders) {
      const target = await pooler(stage, `${workload}-${name}`);
      const entrant: Entrant = { name, target, turns: [] };
      entrants.push(entrant);
      entrant.clients = await load(stage, target);
      await takeTurn(entrant, target.warmUpMs, stretch);
      onWarm?.(target);
    }
    for (let round = 0; round < rounds; round++) {
      // Every other round runs backwards, which cancels a steady drift.
      for (const entrant of round % 2 ? [...entrants].reverse() : entrants) {
        entrant.turns.push(await takeTurn(entrant, seconds * 1000 * stretch, stretch));
      }
    }
    const results: Rounds = {};
    for (const entrant of entrants) {
      const { clients } = entrant;
      entrant.clients = undefined;
      const operations = await clients!.finish();
      results[entrant.name] = entrant.turns.map((turn) => figuresOfTurn(turn, operations));
    }
    return results;
  } finally {
    for (const entrant of entrants) await dismiss(entrant, stage);
  }
}

async function takeTurn({ target, clients }: Entrant, ms: number, stretch: number): Promise<Turn> {
  const pids = target.program ? withDescendants(target.program.pid) : [];
  const total = (of: (pid: number) => number): number => (pids.length ? sum(pids.map(of)) : NaN);
  const primaryCpuMs = (): number => target.primaryCpuMs?.() ?? NaN;
  const reads = async (): Promise<[number, number]> => [
    (await target.readsOnPrimary?.()) ?? NaN,
    (await target.readsOnStandby?.()) ?? NaN,
  ];
  const readsBefore = await reads();
  clients!.resume();
  await sleep(LEAD_IN_MS * stretch);
  const [primaryBefore, cpuBefore, start] = [primaryCpuMs(), total(cpuMsOf), epochMs()];
  await sleep(ms);
  const [cpuAfter, end, primaryAfter] = [total(cpuMsOf), epochMs(), primaryCpuMs()];
  await clients!.pause();
  await sleep(DRAIN_MS * stretch);
  const residentMb = total((pid) => memoryMbOf(pid, 'VmRSS'));
  const [onPrimary, onStandby] = (await reads()).map((count, at) => count - readsBefore[at]!);
  const primaryPercent = (100 * onPrimary!) / (onPrimary! + onStandby!);
  return {
    start,
    end,
    cpuMs: cpuAfter - cpuBefore,
    residentMb,
    primaryCpuMs: primaryAfter - primaryBefore,
    primaryPercent,
  };
}

function figuresOfTurn(turn: Turn, all: readonly Operation[]): Round {
  const { start, end, cpuMs, residentMb, primaryCpuMs, primaryPercent } = turn;
  const latencies = all
    .filter(({ endedAt }) => endedAt > start && endedAt <= end)
    .map(({ ms }) => ms);
  return {
    throughput: (latencies.length / (end - start)) * 1000,
    medianMs: median(latencies),
    p99Ms: quantile(latencies, 0.99),
    cpuUs: (cpuMs * 1000) / latencies.length,
    cpuPercent: (cpuMs / (end - start)) * 100,
    residentMb,
    primaryCpuUs: (primaryCpuMs * 1000) / latencies.length,
    primaryPercent,
  };
}

async function dismiss({ name, target, clients }: Entrant, { profileDir }: Stage): Promise<void> {
  // Clients are left only after a failure, which is the error to report.
  await clients?.finish().catch(() => {});
  // Node writes a profile only at an orderly exit.
  const outcome = await target.program?.stop(profileDir ? 'SIGINT' : 'SIGKILL');
  await target.cleanUp?.();
  const complaints = outcome?.stderr.match(/^.*("level":"|\b(WARNING|ERROR|FATAL|Error)\b).*$/gm);
  for (const line of complaints?.slice(0, 3) ?? []) console.error(`  ${name} logged: ${line}`);
}
