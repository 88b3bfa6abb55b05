import { libpqEnvironment, type Login } from '../postgres/server.js';
import type { ProgramOptions } from '../system/program.js';
import type { Target } from './poolers.js';
import type { Stage } from './stage.js';
import { mean } from './statistics.js';

export interface LoadResult {
  /** Operations each second: transactions, COPY commands or logins. */
  readonly throughput?: number;
  readonly meanMs?: number;
  readonly medianMs?: number;
  readonly p99Ms?: number;
  /** How long the load ran, up to its return, not counting its set-up. */
  readonly seconds: number;
  /** Ends what had to stay open until the pooler was measured. */
  readonly release?: () => void;
}

export type Load = (stage: Stage, target: Target, seconds: number) => Promise<LoadResult>;

/** Repeats each client's operation, back to back, until the time is up. */
export async function repeat(
  clients: readonly (() => Promise<unknown>)[],
  seconds: number,
): Promise<LoadResult> {
  const latencies: number[] = [];
  const start = performance.now();
  await Promise.all(
    clients.map(async (operation) => {
      for (let began = start; began < start + seconds * 1000; began = performance.now()) {
        await operation();
        latencies.push(performance.now() - began);
      }
    }),
  );
  const elapsed = (performance.now() - start) / 1000;
  return { throughput: latencies.length / elapsed, meanMs: mean(latencies), seconds: elapsed };
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** Ends a client whose pooler hangs. */
const GRACE_SECONDS = 60;

export function libpqOptions(
  target: Target,
  login: Login,
  seconds: number,
  tls = false,
): ProgramOptions {
  const encryption = { PGSSLMODE: tls ? 'require' : 'disable', PGGSSENCMODE: 'disable' };
  return {
    env: { ...libpqEnvironment(target, login), ...encryption },
    timeout: (seconds + GRACE_SECONDS) * 1000,
  };
}
