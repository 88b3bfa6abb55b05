import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../src/base/refusal.js';
import { CACHE, ROOT } from '../system/paths.js';
import { runScript } from '../system/script.js';
import { chart } from './chart.js';
import type { Result } from './compare.js';
import { measure, type Schedule } from './measure.js';
import { setStage, type Stage } from './stage.js';
import { fullReport, headlines } from './tables.js';
import { workloads } from './workloads.js';

interface Flags extends Schedule {
  readonly only?: string[];
  readonly cpuProf?: boolean;
  readonly write?: boolean;
}

const OUTPUT = join(CACHE, 'bench');

function positiveInteger(text: string): number {
  if (/^[1-9]\d{0,3}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Expected a whole number from 1 to 9999.');
}

const flags = new Command('npm run bench --')
  .description('Compares scrampool with PgBouncer and a direct connection')
  .addOption(
    new Option('--only <workloads...>', 'run only these').choices(
      workloads(true).map(({ name }) => name),
    ),
  )
  .option('--rounds <count>', 'rounds for each contender', positiveInteger, 5)
  .option('--seconds <count>', 'the length of a round', positiveInteger, 2)
  .option('--cpu-prof', `profile scrampool, into ${OUTPUT}`)
  .addOption(
    new Option('--write', 'put the results in docs/performance.md and README.md').conflicts([
      'only',
      'cpuProf',
    ]),
  )
  .parse()
  .opts<Flags>();

async function conditions({ server, pgbouncer }: Stage): Promise<string> {
  const cores = `${availableParallelism()} cores (${cpus()[0]?.model.trim()})`;
  return (
    `PgBouncer ${pgbouncer.version}, PostgreSQL ${await server.majorVersion()} and Node ` +
    `${process.versions.node}, sharing ${cores} with the load. ` +
    `Medians from \`npm run bench -- --rounds ${flags.rounds} --seconds ${flags.seconds}\`.`
  );
}

function replaceResults(file: string, text: string): void {
  const path = join(ROOT, file);
  const [before, , after] = readFileSync(path, 'utf8').split(/<!-- \/?benchmark -->/);
  if (after === undefined) throw new Error(`${file} lacks its <!-- benchmark --> markers`);
  writeFileSync(path, `${before}<!-- benchmark -->\n\n${text}\n\n<!-- /benchmark -->${after}`);
}

await runScript(async (defer) => {
  console.error('Building scrampool and filling a throwaway PostgreSQL.');
  const stage = await setStage(flags.cpuProf ? OUTPUT : undefined, defer);
  const results: Result[] = [];
  const failed: string[] = [];
  for (const workload of workloads(stage.pgbouncer.prepares)) {
    if (flags.only && !flags.only.includes(workload.name)) continue;
    console.error(`Running ${workload.name}.`);
    try {
      const rounds = await measure(stage, workload, flags);
      results.push(...workload.comparisons.map((comparison) => ({ ...comparison, rounds })));
    } catch (error) {
      console.error(`  failed: ${messageOf(error).slice(0, 2000)}`);
      failed.push(workload.name);
    }
  }

  const setting = await conditions(stage);
  const tables = fullReport(results);
  const image = chart(results, stage.pgbouncer.version);
  console.log(`\n${setting}\n\n${tables}\n`);
  mkdirSync(OUTPUT, { recursive: true });
  writeFileSync(join(OUTPUT, 'rounds.json'), JSON.stringify(results, undefined, 2));
  writeFileSync(join(OUTPUT, 'chart.svg'), image);
  console.error(`Each round's figures and the chart are in ${OUTPUT}.`);
  if (failed.length > 0) throw new Error(`These workloads failed: ${failed.join(', ')}`);

  if (flags.write) {
    writeFileSync(join(ROOT, 'docs/performance.svg'), image);
    const picture = '![Throughput, CPU and memory as ratios to PgBouncer](performance.svg)';
    replaceResults('docs/performance.md', `${setting}\n\n${picture}\n\n${tables}`);
    replaceResults('README.md', `${headlines(results)}\n\n${setting}`);
  }
});
