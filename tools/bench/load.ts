/**
 * A load is a set of clients that stay connected for a whole workload, and work only in their own
 * turns. `repeat` makes one from functions; pgbench.ts makes one from a process.
 */
import { libpqEnvironment, type Login } from '../postgres/server.js';
import type { ProgramOptions } from '../system/program.js';
import type { Target } from './poolers.js';
import type { Stage } from './stage.js';

/** A transaction, a COPY or a login. */
export interface Operation {
  /** By `epochMs`. */
  readonly endedAt: number;
  readonly ms: number;
}

export interface Clients {
  resume(): void;
  pause(): void | Promise<void>;
  /** Disconnects, and returns all that the clients did. Fails if a client failed. */
  finish(): Promise<Operation[]>;
}

/** Connects its clients, and returns them paused. */
export type Load = (stage: Stage, target: Target) => Promise<Clients>;

/** The clock of pgbench's log. */
export function epochMs(): number {
  return performance.timeOrigin + performance.now();
}

/** Each client repeats its operation, back to back. */
export function repeat(
  clients: readonly (() => Promise<unknown>)[],
  disconnect?: () => unknown,
): Clients {
  const operations: Operation[] = [];
  let paused = true;
  let working: Promise<unknown> = Promise.resolve();
  const work = async (operation: () => Promise<unknown>): Promise<void> => {
    while (!paused) {
      const began = epochMs();
      await operation();
      const endedAt = epochMs();
      operations.push({ endedAt, ms: endedAt - began });
    }
  };
  return {
    resume() {
      paused = false;
      working = Promise.all(clients.map(work));
      // `pause` reports the failure.
      working.catch(() => {});
    },
    async pause() {
      paused = true;
      await working;
    },
    async finish() {
      paused = true;
      await disconnect?.();
      return operations;
    },
  };
}

/** Runs the loads at once, and counts the operations of all. */
export function together(loads: readonly Load[]): Load {
  return async (stage, target) => {
    const all = await Promise.all(loads.map((load) => load(stage, target)));
    return {
      resume: () => all.forEach((clients) => clients.resume()),
      pause: async () => void (await Promise.all(all.map(async (clients) => clients.pause()))),
      finish: async () => (await Promise.all(all.map((clients) => clients.finish()))).flat(),
    };
  };
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** No workload takes this long, so a client that is still there has a pooler that hangs. */
export const LONGEST_LOAD_SECONDS = 1800;

export function libpqOptions(target: Target, login: Login, tls = false): ProgramOptions {
  const encryption = { PGSSLMODE: tls ? 'require' : 'disable', PGGSSENCMODE: 'disable' };
  return {
    env: { ...libpqEnvironment(target, login), ...encryption },
    timeout: LONGEST_LOAD_SECONDS * 1000,
  };
}
