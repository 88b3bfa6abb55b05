/** `npm run bench`. docs/contributing/benchmarks.md has the method. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join, resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../src/base/errors.js';
import { CACHE, ROOT } from '../system/paths.js';
import { runScript } from '../system/script.js';
import { chart } from './chart.js';
import { figuresOf, type Result } from './compare.js';
import { measure } from './measure.js';
import { PERF_NODE_FLAGS, perfReport } from './perf.js';
import { findPgBouncer, setStage, type Stage } from './stage.js';
import { fullReport, headlines } from './tables.js';
import { againstBuild, among, type Workload, workloads } from './workloads.js';

interface Flags {
  readonly only?: string[];
  readonly contenders?: string[];
  readonly rounds: number;
  readonly seconds?: number;
  readonly pgbouncer?: string;
  readonly against?: string;
  readonly hold?: string;
  readonly cpuProf?: boolean;
  readonly perf?: boolean;
  readonly write?: boolean;
}

const OUTPUT = join(CACHE, 'bench');
const TURN_SECONDS = 0.25;
const HOLD_SECONDS = 30;

function count(text: string): number {
  if (/^[1-9]\d{0,3}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Expected a whole number from 1 to 9999.');
}

function duration(text: string): number {
  if (Number(text) >= 0.05 && Number(text) <= 300) return Number(text);
  throw new InvalidArgumentError('Expected a number from 0.05 to 300.');
}

/** npm runs a script in the project's root, wherever it was called. */
function givenPath(text: string): string {
  return text.includes('/') ? resolve(process.env.INIT_CWD ?? '', text) : text;
}

const known = workloads(true);
const holdable = known.flatMap(({ name, contenders }) =>
  Object.keys(contenders).map((key) => (key === 'scrampool' ? name : `${name}/${key}`)),
);

const flags = new Command('npm run bench --')
  .description('Compares scrampool with PgBouncer, a bare relay and a direct connection')
  .addOption(
    new Option('--only <workloads...>', 'run only these').choices(known.map(({ name }) => name)),
  )
  .addOption(
    new Option('--contenders <names...>', 'run only these in each workload')
      .choices([...new Set(known.flatMap(({ contenders }) => Object.keys(contenders)))])
      .conflicts(['against', 'hold', 'write']),
  )
  .option('--rounds <count>', 'turns for each contender', count, 20)
  .option(
    '--seconds <number>',
    `the length of a turn (default: ${TURN_SECONDS}, or ${HOLD_SECONDS} with --hold)`,
    duration,
  )
  .addOption(new Option('--pgbouncer <path>', 'its binary').env('PGBOUNCER').argParser(givenPath))
  .option('--against <main.js>', 'compare with another build of scrampool instead', givenPath)
  .addOption(
    new Option('--hold <workload[/contender]>', 'keep one contender under load, for a profiler')
      .choices(holdable)
      .conflicts(['only', 'against']),
  )
  .option('--cpu-prof', `profile scrampool, into ${OUTPUT}`)
  .option('--perf', "with --hold: sample the contender with Linux's perf, and print the report")
  .addOption(
    new Option('--write', 'put the results in docs/performance.md and README.md').conflicts([
      'only',
      'against',
      'hold',
      'cpuProf',
    ]),
  )
  .parse()
  .opts<Flags>();

const schedule = { rounds: flags.rounds, seconds: flags.seconds ?? TURN_SECONDS };

async function conditions({ server, pgbouncer }: Stage): Promise<string> {
  const cores = `${availableParallelism()} cores (${cpus()[0]?.model.trim()})`;
  return (
    `PgBouncer ${pgbouncer.version}, PostgreSQL ${await server.majorVersion()} and Node ` +
    `${process.versions.node}, sharing ${cores} with the load.\n` +
    `From \`npm run bench -- --rounds ${schedule.rounds} --seconds ${schedule.seconds}\`; ` +
    '± is two standard errors.'
  );
}

function replaceResults(file: string, text: string): void {
  const path = join(ROOT, file);
  const [before, , after] = readFileSync(path, 'utf8').split(/<!-- \/?benchmark -->/);
  if (after === undefined) throw new Error(`${file} lacks its <!-- benchmark --> markers`);
  writeFileSync(path, `${before}<!-- benchmark -->\n\n${text}\n\n<!-- /benchmark -->${after}`);
}

async function hold(stage: Stage, all: readonly Workload[], choice: string): Promise<void> {
  const [name, key = 'scrampool'] = choice.split('/') as [string, string?];
  const contender = all.find((workload) => workload.name === name)!.contenders[key]!;
  const seconds = flags.seconds ?? HOLD_SECONDS;
  const alone = { name, contenders: { [key]: contender }, comparisons: [] };
  let profile: Promise<string> | undefined;
  const rounds = await measure(stage, alone, {
    rounds: 1,
    seconds,
    onWarm({ program, port }) {
      console.log(`Under load for ${seconds} s: pid ${program?.pid ?? 'none'}, port ${port}`);
      if (!flags.perf || !program) return;
      profile = perfReport(program.pid, join(OUTPUT, 'perf.data'));
      // A failure is reported below, once the load has stopped.
      profile.catch(() => {});
    },
  });
  if (profile) console.log(await profile);
  const result = { title: choice, subject: key, baseline: key, goals: [], rounds };
  const [rate, cpu] = [figuresOf(result, 'throughput'), figuresOf(result, 'cpuUs')];
  console.log(`${rate.subject.toFixed(0)} a second, ${cpu.subject.toFixed(1)} µs of CPU for each`);
}

async function compare(stage: Stage, all: readonly Workload[]): Promise<void> {
  const { only, contenders, against } = flags;
  const chosen = all
    .filter(({ name }) => !only || only.includes(name))
    .flatMap((workload) => (against ? (againstBuild(workload, against) ?? []) : workload))
    .flatMap((workload) => (contenders ? (among(workload, contenders) ?? []) : workload));
  if (chosen.length === 0) throw new Error('These options leave nothing to compare.');
  const results: Result[] = [];
  const failed: string[] = [];
  for (const workload of chosen) {
    console.error(`Running ${workload.name}, at ${process.uptime().toFixed(0)} s.`);
    try {
      const rounds = await measure(stage, workload, schedule);
      results.push(...workload.comparisons.map((comparison) => ({ ...comparison, rounds })));
    } catch (error) {
      console.error(`  failed: ${messageOf(error).slice(0, 2000)}`);
      failed.push(workload.name);
    }
  }
  await report(stage, results);
  if (failed.length > 0) throw new Error(`These failed, and are left out: ${failed.join(', ')}`);
}

async function report(stage: Stage, results: readonly Result[]): Promise<void> {
  const setting = await conditions(stage);
  const tables = fullReport(results);
  const image = chart(results, stage.pgbouncer.version);
  console.log(`\n${setting}\n\n${tables}\n`);
  if (!flags.only && !flags.against) console.log(`### For the README\n\n${headlines(results)}\n`);
  writeFileSync(join(OUTPUT, 'rounds.json'), JSON.stringify(results, undefined, 2));
  writeFileSync(join(OUTPUT, 'chart.svg'), image);
  console.error(`Each round's figures and the chart are in ${OUTPUT}.`);
  if (!flags.write) return;
  writeFileSync(join(ROOT, 'docs/performance.svg'), image);
  const picture = '![Throughput, CPU and memory as ratios to PgBouncer](performance.svg)';
  replaceResults('docs/performance.md', `${setting}\n\n${picture}\n\n${tables}`);
  replaceResults('README.md', `${headlines(results)}\n\n${setting}`);
}

await runScript(async (defer) => {
  if (flags.perf && !flags.hold) throw new Error('--perf needs --hold.');
  mkdirSync(OUTPUT, { recursive: true });
  const pgbouncer = await findPgBouncer(flags.pgbouncer);
  console.error('Building scrampool and filling a throwaway PostgreSQL.');
  const profiling = {
    profileDir: flags.cpuProf ? OUTPUT : undefined,
    nodeFlags: flags.perf ? PERF_NODE_FLAGS : [],
  };
  const stage = await setStage(pgbouncer, profiling, defer);
  const all = workloads(pgbouncer.prepares);
  await (flags.hold ? hold(stage, all, flags.hold) : compare(stage, all));
});
