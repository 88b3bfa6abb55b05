/**
 * pgbench as a load. One process lasts for the whole workload and is stopped by a signal between its
 * turns, so a turn holds no login. Its log of transactions tells what it did in each turn.
 */
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { uniqueName } from '../postgres/server.js';
import { Program } from '../system/program.js';
import { libpqOptions, type Load, LONGEST_LOAD_SECONDS, type Operation } from './load.js';
import type { Stage } from './stage.js';

export interface PgbenchOptions {
  readonly clients?: number;
  readonly mode?: 'simple' | 'extended' | 'prepared';
  readonly builtin?: 'select-only' | 'tpcb-like';
  /** Each transaction picks one. They replace the built-in script. `:fresh` starts as 1. */
  readonly scripts?: readonly string[];
  readonly tls?: boolean;
  readonly database?: string;
}

const EXIT_WAIT_MS = 30_000;

export function pgbench(options: PgbenchOptions = {}): Load {
  const { clients = 64, mode = 'simple', builtin = 'select-only', scripts, tls } = options;
  return async (stage, target) => {
    const { server, login, scratch } = stage;
    const name = uniqueName('pgbench');
    const flags = [
      ['--no-vacuum', `--protocol=${mode}`, `--time=${LONGEST_LOAD_SECONDS}`, '--define=fresh=1'],
      [`--client=${clients}`, `--jobs=${clients < 16 ? 1 : 2}`],
      ['--log', `--log-prefix=${join(scratch.path, name)}`],
      scripts?.map(
        (sql, index) => `--file=${scratch.write(`${name}-${index}.sql`, `${sql};\n`)}`,
      ) ?? `--builtin=${builtin}`,
    ].flat();
    const database =
      builtin === 'tpcb-like' ? await copyDatabase(stage) : (options.database ?? login.database);
    const connection = libpqOptions(target, { ...login, database }, tls);
    const program = new Program(server.program('pgbench'), flags, connection);
    const logs = (): string[] =>
      readdirSync(scratch.path)
        .filter((file) => file.startsWith(`${name}.`))
        .map((file) => join(scratch.path, file));
    await program.until(() => logs().some((log) => statSync(log).size > 0), 'its transactions');
    program.signal('SIGSTOP');
    return {
      resume: () => program.signal('SIGCONT'),
      pause: () => program.signal('SIGSTOP'),
      async finish() {
        const timer = setTimeout(() => program.signal('SIGKILL'), EXIT_WAIT_MS);
        // The alarm is how pgbench learns that its --time is up.
        const { code, stderr } = await program.stop('SIGALRM');
        clearTimeout(timer);
        if (code !== 0) throw new Error(`pgbench failed or hung: ${stderr}`);
        return logs().flatMap(takeLog);
      },
    };
  };
}

/** A stopped writer keeps its row locks, so no two writers can share their tables. */
async function copyDatabase({ server, login }: Stage): Promise<string> {
  const name = uniqueName('copy');
  await server.sql(`CREATE DATABASE ${name} OWNER ${login.user} TEMPLATE ${login.database}`);
  return name;
}

/** A line has the client, a count, the microseconds taken, the script, and the end in s and µs. */
function takeLog(file: string): Operation[] {
  const lines = readFileSync(file, 'latin1').split('\n').slice(0, -1);
  rmSync(file);
  return lines.map((line) => {
    const [, , taken, , seconds, microseconds] = line.split(' ');
    return {
      endedAt: Number(seconds) * 1000 + Number(microseconds) / 1000,
      ms: Number(taken) / 1000,
    };
  });
}
