import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { uniqueName } from '../postgres/server.js';
import { outputOf } from '../system/program.js';
import { libpqOptions, type Load, type LoadResult } from './load.js';
import { mean, median, quantile, sum } from './statistics.js';

export interface PgbenchOptions {
  readonly clients?: number;
  readonly mode?: 'simple' | 'extended' | 'prepared';
  readonly builtin?: 'select-only' | 'tpcb-like';
  /** Each transaction picks one. They replace the built-in script. */
  readonly scripts?: readonly string[];
  readonly tls?: boolean;
  readonly database?: string;
  /** Logs every transaction, to get percentiles. For one client only. */
  readonly percentiles?: boolean;
}

const ATTEMPTS = 5;

/**
 * pgbench's time limit includes logging its clients in, at one PBKDF2 each. When that leaves too
 * little of a round, the round is run again with more time, and so are the later ones.
 */
export function pgbench(options: PgbenchOptions = {}): Load {
  let allowance = 0;
  return async (stage, target, seconds) => {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const result = await runPgbench(options, stage, target, seconds + allowance);
      if (result && result.seconds >= seconds * 0.6) return result;
      allowance += result ? Math.ceil(seconds - result.seconds) : seconds + allowance;
    }
    throw new Error('pgbench spent its whole time connecting');
  };
}

/** Returns nothing if the time was up before the first transaction. */
async function runPgbench(
  options: PgbenchOptions,
  ...[{ server, login, scratch }, target, seconds]: Parameters<Load>
): Promise<LoadResult | undefined> {
  const { clients = 64, mode = 'simple', builtin = 'select-only', scripts, tls } = options;
  const name = uniqueName('pgbench');
  const flags = [
    `--no-vacuum --protocol=${mode} --time=${seconds}`.split(' '),
    [`--client=${clients}`, `--jobs=${clients < 16 ? 1 : 2}`],
    scripts?.map((sql, index) => `--file=${scratch.write(`${name}-${index}.sql`, `${sql};\n`)}`) ??
      `--builtin=${builtin}`,
    options.percentiles ? ['--log', `--log-prefix=${join(scratch.path, name)}`] : [],
  ].flat();
  const client = { ...login, database: options.database ?? login.database };
  const connection = libpqOptions(target, client, seconds, tls);
  const report = await outputOf(server.program('pgbench'), flags, connection);
  const transactions = Number(/actually processed: (\d+)/.exec(report)?.[1]);
  if (transactions === 0) return undefined;
  const throughput = Number(/^tps = ([\d.]+) \((?:without|excluding)/m.exec(report)?.[1]);
  if (!transactions || !throughput)
    throw new Error(`pgbench's report is not as expected:\n${report}`);
  return {
    throughput,
    meanMs: (clients / throughput) * 1000,
    seconds: transactions / throughput,
    ...(options.percentiles && percentiles(scratch.path, name)),
  };
}

/** The log's name ends in pgbench's process id, and its third column is microseconds. */
function percentiles(directory: string, prefix: string): { medianMs: number; p99Ms: number } {
  const file = readdirSync(directory).find((name) => name.startsWith(`${prefix}.`));
  const lines = readFileSync(join(directory, file!), 'latin1').trim().split('\n');
  const latencies = lines.map((line) => Number(line.split(' ')[2]) / 1000);
  return { medianMs: median(latencies), p99Ms: quantile(latencies, 0.99) };
}

/** Runs the loads at once, and adds up their throughput. */
export function together(loads: readonly Load[]): Load {
  return async (...args) => {
    const results = await Promise.all(loads.map((load) => load(...args)));
    return {
      throughput: sum(results.map((result) => result.throughput!)),
      meanMs: mean(results.map((result) => result.meanMs!)),
      seconds: Math.min(...results.map((result) => result.seconds)),
    };
  };
}
