// The parent of several workers. `Workers` accepts the connections, and is a `Service`, so that the
// console, the metrics and the signals see one process.
//
// - worker-set.ts starts and replaces the workers, and distributor.ts gives them connections.
// - coordinator.ts holds what the workers share, and answers their calls.
// - calls.ts lists the calls in both directions. app/worker.ts is the other end.

import type { Socket } from 'node:net';
import type { Order } from '../admin/command.js';
import type { Execute } from '../admin/execute.js';
import type { DrainMode, Listings, Service } from '../admin/service.js';
import { WORKER_TAGS } from '../clients/cancel-key.js';
import type { Config } from '../config/model.js';
import { listen, type Listener } from '../net/listener.js';
import type { Logging } from '../observe/logger.js';
import { processSnapshot } from '../observe/process.js';
import { joinSnapshots, type Snapshot } from '../observe/snapshot.js';
import { Coordinator } from './coordinator.js';
import { Distributor } from './distributor.js';
import { askEach, type WorkerProcess } from './worker-process.js';
import { WorkerSet } from './worker-set.js';

export interface WorkersOptions {
  readonly config: Config;
  readonly logging: Logging;
  readonly execute: Execute;
}

/** Each worker counts its servers from 1, so their ids are made unique in the joined lists. */
const RENUMBER: { [Kind in keyof Listings]?: (entries: Listings[Kind][]) => Listings[Kind][] } = {
  clients: (entries) => entries.map((e) => ({ ...e, linkedId: uniqueId(e.linkedId, e.worker) })),
  servers: (entries) => entries.map((e) => ({ ...e, id: uniqueId(e.id, e.worker) })),
};

function uniqueId(id: number | undefined, worker: number): number | undefined {
  return id === undefined ? undefined : id * WORKER_TAGS + (worker % WORKER_TAGS);
}

export class Workers implements Service {
  private staged: { config: Config; workers: Set<WorkerProcess> } | undefined;
  private listener: Listener | undefined;

  private constructor(
    private readonly coordinator: Coordinator,
    private readonly distributor: Distributor,
    private readonly workerSet: WorkerSet,
    private readonly firstWorkers: readonly WorkerProcess[],
    private readonly logging: Logging,
  ) {}

  /** `entry` is the file that each worker runs. */
  static async create(options: WorkersOptions, count: number, entry: string): Promise<Workers> {
    const coordinator = new Coordinator(options.config, options.execute);
    const distributor = new Distributor();
    const workerSet = new WorkerSet(coordinator, distributor, options.logging, entry);
    const starts = Array.from({ length: count }, (_, index) => workerSet.start(index + 1));
    return new Workers(
      coordinator,
      distributor,
      workerSet,
      await Promise.all(starts),
      options.logging,
    );
  }

  get accepting(): boolean {
    return this.workerSet.accepting;
  }

  /** A single locked-out worker counts, because it gets its share of the new clients. */
  get lockedOut(): boolean {
    return [...this.coordinator.members].some(({ lockedOut }) => lockedOut);
  }

  async listen(inherited: readonly number[] = []): Promise<Listener['addresses']> {
    const { coordinator, distributor, logging } = this;
    const accept = (socket: Socket): void =>
      distributor.addConnection(socket, coordinator.config.listen);
    this.listener = await listen(coordinator.config.listen, accept, logging.log, inherited);
    await this.workerSet.beginServing(this.firstWorkers);
    return this.listener.addresses;
  }

  async snapshot(): Promise<Snapshot> {
    const { workerSet, coordinator } = this;
    await this.askAll((worker) => worker.refreshSnapshot());
    const workers = [...coordinator.members].map(({ lastSnapshot }) => lastSnapshot);
    return joinSnapshots([
      processSnapshot(0, this.logging.counts()),
      workerSet.counters,
      ...workers,
    ]);
  }

  async list<Kind extends keyof Listings>(kind: Kind): Promise<Listings[Kind][]> {
    const lists = await this.askAll(({ channel }) => channel.call('list', kind));
    const entries = lists.flat() as Listings[Kind][];
    return RENUMBER[kind]?.(entries) ?? entries;
  }

  async carryOut(order: Order): Promise<boolean> {
    const { pauses, blocked } = this.coordinator;
    const { kind } = order;
    if (kind === 'pause' || kind === 'kill') pauses.pause(order.database);
    else if (kind === 'resume') pauses.resume(order.database);
    else if (kind === 'disable' || kind === 'enable') pauses[kind](order.database);
    else if (kind === 'block') blocked.add(order);
    else if (kind === 'unblock' && !blocked.remove(order.fingerprint)) return false;
    const found = await this.askAll(({ channel }) => channel.call('carryOut', order));
    if (kind === 'pause' || kind === 'wait_close') await this.workerSet.reclaimed();
    return found.includes(true);
  }

  async prepare(config: Config): Promise<void> {
    this.staged = { config, workers: new Set(this.coordinator.members) };
    await this.askAll(({ channel }) => channel.call('prepare', config));
  }

  async commit(): Promise<void> {
    const { coordinator } = this;
    const { config, workers } = this.staged!;
    coordinator.reconfigure(config);
    this.listener?.reconfigure(config.listen);
    // A worker that started during the reload has the old configuration. Its replacement gets the new.
    for (const worker of coordinator.members) if (!workers.has(worker)) worker.kill();
    await askEach(workers, ({ channel }) => channel.call('commit'));
  }

  async abandon(): Promise<void> {
    await this.askAll(({ channel }) => channel.call('abandon'));
  }

  async drain(mode: DrainMode): Promise<void> {
    this.workerSet.stopReplacing();
    const handsOver = this.listener!.shared;
    if (handsOver) {
      await this.listener!.release();
      await this.distributor.settled();
    }
    await this.askAll(({ channel }) => channel.call('drain', mode, handsOver));
  }

  close(): Promise<void> {
    this.listener?.close();
    return this.workerSet.stop();
  }

  private askAll<T>(question: (worker: WorkerProcess) => Promise<T>): Promise<T[]> {
    return askEach(this.coordinator.members, question);
  }
}
