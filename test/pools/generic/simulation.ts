import { PgError } from '../../../src/base/errors.js';
import { Allocator } from '../../../src/budget/allocator.js';
import { TICK_MS, type Budget, type Limit } from '../../../src/budget/budget.js';
import type { OpenFailure, PoolPolicy } from '../../../src/pools/generic/contract.js';
import { Pool } from '../../../src/pools/generic/pool.js';
import { Ticket } from '../../../src/pools/generic/queue.js';

export const limit = (key: string, max: number, reserve = 0): Limit => ({ key, max, reserve });

const FULL: OpenFailure = { kind: 'full', refusal: new PgError('53300', 'full') };

export interface TestResource {
  readonly id: number;
  readonly kind: string;
  readonly host: string;
  closed: boolean;
  holder: Requester | undefined;
  poolEntry: unknown;
  joinPool(entry: unknown): void;
  close(): void;
  whenClosed(listener: () => void): void;
}

export class Requester {
  resource: TestResource | undefined;
  refusal: PgError | undefined;
  served = 0;
  liked: TestResource | undefined;
  avoided: TestResource | undefined;
  onGrant = () => {};
  readonly ticket: Ticket<Requester> = new Ticket<Requester>(this);

  constructor(
    readonly pool: Pool<TestResource, Requester>,
    readonly kind = '',
  ) {}

  accepts = (resource: TestResource) => resource.kind === this.kind;
  prefers = (resource: TestResource) => resource === this.liked;
  avoids = (resource: TestResource) => resource === this.avoided;
  refused = (refusal: PgError) => void (this.refusal = refusal);

  granted(resource: TestResource) {
    if (resource.holder || resource.closed || this.resource || !this.accepts(resource)) {
      throw new Error('a bad grant');
    }
    resource.holder = this;
    this.resource = resource;
    this.served++;
    this.onGrant();
  }

  ask() {
    if (this.resource || this.ticket.queued) return this;
    this.refusal = undefined;
    const resource = this.pool.tryAcquire(this);
    if (resource) this.granted(resource);
    else this.pool.enqueue(this.ticket);
    return this;
  }

  release() {
    const { resource } = this;
    if (!resource) return;
    this.resource = resource.holder = undefined;
    this.pool.release(resource);
  }
}

/** Pools and their allocator on a clock of their own, with messages that take `latency` to arrive. */
export class Simulation {
  time = 0;
  opened = 0;
  attempts = 0;
  messages = 0;
  checks = 0;
  openMs = 5;
  closeMs = 5;
  checksPass = true;
  /** The real size of the learned limit `server`. */
  serverRoom = Infinity;
  failure: (request: Requester | undefined) => OpenFailure | undefined = () => undefined;
  /** By limit: how many exist now, opening and closing ones included, and the most there were. */
  readonly existing = new Map<string, number>();
  readonly peak = new Map<string, number>();
  readonly pools: Pool<TestResource, Requester>[] = [];
  private readonly agenda = new Map<number, (() => void)[]>();
  private readonly allocator = new Allocator({
    now: () => this.time,
    defer: (task) => this.after(0, task),
  });

  private readonly budget: Budget = {
    open: (onAllotment) => {
      const account = this.allocator.open((allotment) => this.post(() => onAllotment(allotment)));
      return {
        report: (claim, returned) => this.post(() => account.report(claim, returned)),
        close: () => this.post(() => account.close()),
      };
    },
    refused: (key) => this.post(() => this.allocator.refused(key)),
  };

  constructor(private readonly latency = 0) {}

  after(ms: number, task: () => void) {
    const tasks = this.agenda.get(this.time + ms) ?? [];
    this.agenda.set(this.time + ms, tasks);
    tasks.push(task);
  }

  async run(ms: number) {
    for (const end = this.time + ms; ;) {
      const tasks = this.agenda.get(this.time) ?? [];
      for (const task of tasks) {
        if (tasks.length > 100_000) throw new Error('events go round in a circle');
        task();
        for (let turn = 0; turn < 3; turn++) await undefined;
      }
      this.agenda.delete(this.time);
      if (this.time === end) return;
      if (++this.time % TICK_MS > 0) continue;
      this.allocator.tick();
      for (const pool of this.pools) pool.tick();
    }
  }

  policy(limits: Limit[], changes: Partial<PoolPolicy> = {}): PoolPolicy {
    return {
      hosts: new Map([['', limits]]),
      minimum: 0,
      reserveAfter: Infinity,
      waitTimeout: Infinity,
      idleTimeout: Infinity,
      lifetime: Infinity,
      checkAfter: Infinity,
      retryAfter: 1000,
      ...changes,
    };
  }

  pool(limits: Limit[], changes: Partial<PoolPolicy> = {}, dedicated = false) {
    const policy = this.policy(limits, changes);
    let draws = 0;
    const pool = new Pool<TestResource, Requester>(
      {
        open: ({ host }, request) => this.open(host, policy.hosts.get(host)!, request),
        classify: (error) => error as OpenFailure,
        check: () => {
          this.checks++;
          return new Promise((pass, fail) => this.after(1, this.checksPass ? pass : fail));
        },
        timedOut: (failure) => new PgError('late', failure?.message ?? ''),
        overQuota: dedicated
          ? { refusal: () => FULL.refusal, revoke: (resource) => resource.close() }
          : undefined,
      },
      policy,
      { budget: this.budget, now: () => this.time, random: () => (draws++ * 0.37) % 1 },
    );
    this.pools.push(pool);
    return pool;
  }

  /** Requesters that ask again as soon as they have held a resource for `holdMs`. */
  load(pool: Pool<TestResource, Requester>, count: number, holdMs = 7) {
    const requesters = Array.from({ length: count }, () => new Requester(pool));
    const load = {
      running: true,
      served: () => requesters.reduce((sum, one) => sum + one.served, 0),
    };
    for (const one of requesters) {
      one.onGrant = () =>
        this.after(holdMs, () => {
          one.release();
          if (load.running) one.ask();
        });
      one.ask();
    }
    return load;
  }

  private post(deliver: () => void) {
    this.messages++;
    this.after(this.latency, deliver);
  }

  private open(host: string, limits: readonly Limit[], request: Requester | undefined) {
    const count = (change: number) => {
      for (const { key } of limits) {
        this.existing.set(key, (this.existing.get(key) ?? 0) + change);
        this.peak.set(key, Math.max(this.peak.get(key) ?? 0, this.existing.get(key)!));
      }
    };
    count(1);
    this.attempts++;
    const full = (this.existing.get('server') ?? 0) > this.serverRoom;
    const failure = full ? FULL : this.failure(request);
    return new Promise<TestResource>((resolve, reject) =>
      this.after(this.openMs, () => {
        if (failure) {
          if (full) this.budget.refused('server');
          count(-1);
          return reject(failure);
        }
        let listener = () => {};
        const resource: TestResource = {
          id: ++this.opened,
          kind: request?.kind ?? '',
          host,
          closed: false,
          holder: undefined,
          poolEntry: undefined,
          joinPool: (entry) => (resource.poolEntry = entry),
          whenClosed: (next) => (listener = next),
          close: () => {
            if (resource.closed) return;
            resource.closed = true;
            this.after(this.closeMs, () => {
              count(-1);
              listener();
            });
          },
        };
        resolve(resource);
      }),
    );
  }
}
