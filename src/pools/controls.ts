// PAUSE, RESUME, KILL, RECONNECT, WAIT_CLOSE, DISABLE and ENABLE, as they act on one process's pools.

import { PgError } from '../base/errors.js';
import { administered } from './errors.js';
import type { PauseStates } from './pause.js';
import type { RolePool } from './role-pool.js';

/** Promises that resolve once a test of the pools' state holds. */
export class Conditions {
  private readonly pending = new Map<() => boolean, () => void>();
  private scheduled = false;

  until(holds: () => boolean): Promise<void> {
    if (holds()) return Promise.resolve();
    return new Promise((resolve) => this.pending.set(holds, resolve));
  }

  /** Runs the tests once the present event has had all its effects. */
  review(): void {
    if (this.scheduled || this.pending.size === 0) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      for (const [holds, resolve] of this.pending) {
        if (!holds()) continue;
        this.pending.delete(holds);
        resolve();
      }
    });
  }
}

/** The console's commands to the pools of one database or, without a name, to all. */
export class PoolControls {
  constructor(
    private readonly pools: Iterable<RolePool>,
    private readonly pauses: PauseStates,
    private readonly conditions: Conditions,
  ) {}

  /** Resolves when every server has gone, and rejects if RESUME comes first. */
  async pause(name?: string): Promise<void> {
    this.markPaused(name);
    const busy = (): RolePool[] => this.poolsOf(name).filter((pool) => !pool.empty);
    await this.conditions.until(() => !busy().some((pool) => pool.paused));
    if (busy().length > 0) throw new PgError('57014', 'PAUSE was ended by RESUME');
  }

  resume(name?: string): void {
    this.pauses.resume(name);
    this.applyPauses();
  }

  kill(name?: string, cause = 'KILL'): void {
    this.markPaused(name);
    for (const pool of this.poolsOf(name)) pool.kill(administered(cause));
  }

  reconnect(name?: string): void {
    this.pauses.requireKnown(name);
    for (const pool of this.poolsOf(name)) pool.reconnect();
  }

  async waitClose(name?: string): Promise<void> {
    this.pauses.requireKnown(name);
    await this.conditions.until(() =>
      this.poolsOf(name).every((pool) => !pool.some((partition) => partition.retiring)),
    );
  }

  disable(name: string): void {
    this.pauses.disable(name);
  }

  enable(name: string): void {
    this.pauses.enable(name);
  }

  applyPauses(): void {
    for (const pool of this.pools) pool.setPaused(this.pauses.isPaused(pool.resolved));
    this.conditions.review();
  }

  private markPaused(name: string | undefined): void {
    this.pauses.pause(name);
    this.applyPauses();
  }

  private poolsOf(name: string | undefined): RolePool[] {
    return [...this.pools].filter((pool) => name === undefined || pool.database === name);
  }
}
