// The lifetime of the worker processes. `WorkerSet` starts them, takes back the client slots and
// server connections of a worker that dies, and replaces it.

import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../base/clock.js';
import type { Logging } from '../observe/logger.js';
import { lastingCounters, type Counters } from '../observe/snapshot.js';
import { WorkerAllocations, UNWATCHED_GRACE_MS } from './allocations.js';
import type { Coordinator } from './coordinator.js';
import type { Distributor } from './distributor.js';
import { askEach, promptly, WorkerProcess } from './worker-process.js';

/** A worker that dies young is replaced after this long, so that a lasting fault does not spin. */
const RESTART_DELAY_MS = 1000;

export class WorkerSet {
  /** The totals of the workers that have died. */
  counters: Counters = lastingCounters([]);

  /** A worker that dies is replaced only while `serving`. */
  private phase: 'starting' | 'serving' | 'draining' | 'stopping' = 'starting';
  /** The workers that are given connections. */
  private readonly serving = new Set<WorkerProcess>();
  /** One for each dead worker whose backends have not all exited. */
  private readonly reclaims = new Set<Promise<void>>();
  private readonly processes = new Set<WorkerProcess>();

  constructor(
    private readonly coordinator: Coordinator,
    private readonly distributor: Distributor,
    private readonly logging: Logging,
    /** The file that each worker runs. */
    private readonly entry: string,
  ) {
    process.on('exit', () => this.processes.forEach((worker) => worker.kill()));
  }

  get accepting(): boolean {
    return this.serving.size > 0;
  }

  /** Resolves when the worker could serve clients. */
  async start(number: number): Promise<WorkerProcess> {
    const { coordinator } = this;
    const startedAt = now();
    const allocations = new WorkerAllocations(
      coordinator.budget,
      coordinator.limits,
      (account, allotment) => worker.channel.notify('allot', account, allotment),
    );
    let hello!: () => void;
    const loaded = new Promise<void>((resolve) => (hello = resolve));
    const calls = { hello, ...coordinator.callsFor(number, allocations) };
    const worker: WorkerProcess = new WorkerProcess(this.entry, number, calls, this.logging.sink);
    this.processes.add(worker);
    void worker.ended.then((cause) => this.onEnded(worker, allocations, cause, now() - startedAt));

    // The first workers load all at once, which may be slow, so their loading has no time limit.
    if (this.phase === 'starting') void loaded.then(() => worker.killIfHung(loaded));
    else worker.killIfHung(loaded);

    const cause = await Promise.race([loaded, worker.ended]);
    if (cause !== undefined) throw new Error(`worker ${number} could not start: ${cause}`);
    coordinator.members.add(worker);
    try {
      await worker.channel.call('start', coordinator.initFor(number));
    } catch (error) {
      worker.kill();
      throw error;
    }
    return worker;
  }

  /** Ends the start. Fails if one of the first workers has died, since nothing would replace it. */
  async beginServing(workers: readonly WorkerProcess[]): Promise<void> {
    const dead = workers.find((worker) => !this.processes.has(worker));
    if (dead) throw new Error(`worker ${dead.number} died during the start: ${await dead.ended}`);
    this.phase = 'serving';
    for (const worker of workers) this.serve(worker);
  }

  stopReplacing(): void {
    if (this.phase === 'serving') this.phase = 'draining';
  }

  /** Resolves when the backends of all dead workers have exited. */
  async reclaimed(): Promise<void> {
    // A worker's calls fail as its channel closes, a moment before `onEnded` runs.
    const dying = [...this.processes].filter(({ connected }) => !connected);
    await Promise.all(dying.map(({ ended }) => ended));
    await Promise.all(this.reclaims);
  }

  async stop(): Promise<void> {
    this.phase = 'stopping';
    await askEach(this.coordinator.members, (worker) => worker.channel.call('close'));
    for (const worker of this.processes) worker.kill();
    await Promise.all([...this.processes].map((worker) => worker.ended));
  }

  private serve(worker: WorkerProcess): void {
    this.serving.add(worker);
    this.distributor.addWorker(worker);
    this.logging.log.info({ worker: worker.number, workerPid: worker.pid }, 'a worker has started');
  }

  private onEnded(
    worker: WorkerProcess,
    allocations: WorkerAllocations,
    cause: string,
    ageMs: number,
  ): void {
    const { log } = this.logging;
    this.processes.delete(worker);
    this.serving.delete(worker);
    this.coordinator.members.delete(worker);
    this.counters = lastingCounters([this.counters, worker.lastSnapshot]);
    if (this.phase === 'starting' || this.phase === 'stopping') return;
    log.error({ worker: worker.number, workerPid: worker.pid, reason: cause }, 'a worker has died');

    const reclaim = this.reclaim(allocations).finally(() => this.reclaims.delete(reclaim));
    this.reclaims.add(reclaim);
    setTimeout(() => void this.replace(worker.number), Math.max(0, RESTART_DELAY_MS - ageMs));
  }

  private async reclaim(allocations: WorkerAllocations): Promise<void> {
    const { log } = this.logging;
    // Loaded only now, since the parent has no other use for a database driver.
    const code = await import('./orphans.js').catch((err: unknown) => {
      log.warn({ err }, "cannot watch a dead worker's backends exit, so they are taken as gone");
    });
    if (!code) return allocations.reclaim(() => sleep(UNWATCHED_GRACE_MS));
    const { config, members, standbys } = this.coordinator;
    const orphans = new code.Orphans(config, log, standbys, () =>
      askEach(members, async ({ channel }) => (await promptly(channel.call('hosts'))) ?? []),
    );
    return allocations.reclaim((trace) => orphans.exited(trace));
  }

  private async replace(number: number): Promise<void> {
    if (this.phase !== 'serving') return;
    try {
      const worker = await this.start(number);
      if (this.phase === 'serving') this.serve(worker);
    } catch (err) {
      this.logging.log.error({ worker: number, err }, 'could not replace a worker');
      // Where no process was made, as for want of memory, no death brings the next attempt.
      if ((err as NodeJS.ErrnoException).syscall === 'spawn') {
        setTimeout(() => void this.replace(number), RESTART_DELAY_MS);
      }
    }
  }
}
