import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { uniqueName } from '../postgres/server.js';
import { outputOf } from '../system/program.js';
import { libpqOptions, type Load } from './load.js';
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

export function pgbench(options: PgbenchOptions = {}): Load {
  const { clients = 64, mode = 'simple', builtin = 'select-only', scripts, tls } = options;
  return async ({ server, login, scratch }, target, seconds) => {
    const name = uniqueName('pgbench');
    const log = join(scratch.path, name);
    const flags = [
      `--no-vacuum --protocol=${mode} --time=${seconds}`.split(' '),
      [`--client=${clients}`, `--jobs=${clients < 16 ? 1 : 2}`],
      scripts?.map((script, index) => `--file=${scratch.write(`${name}-${index}.sql`, script)}`) ??
        `--builtin=${builtin}`,
      options.percentiles ? ['--log', `--log-prefix=${log}`] : [],
    ].flat();
    const client = { ...login, database: options.database ?? login.database };
    const report = await outputOf(
      server.program('pgbench'),
      flags,
      libpqOptions(target, client, seconds, tls),
    );
    const figure = (pattern: RegExp): number => {
      const found = pattern.exec(report);
      if (!found) throw new Error(`pgbench printed nothing like ${pattern}:\n${report}`);
      return Number(found[1]);
    };
    const throughput = figure(/^tps = ([\d.]+) \((?:without|excluding)/m);
    return {
      throughput,
      meanMs: (clients / throughput) * 1000,
      seconds: figure(/actually processed: (\d+)/) / throughput,
      ...(options.percentiles && percentiles(scratch.path, name)),
    };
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
