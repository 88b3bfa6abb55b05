// The figures of SHOW APPLICATIONS in one process. A client joins its application's entry at login
// and when its `application_name` changes, and then adds its time there with no lookup.

import { toText, type ByteString } from '../base/bytes.js';

export const MAX_APPLICATIONS = 1000;
const OTHER_APPLICATIONS = '(other)';

export interface ApplicationEntry {
  readonly name: string;
  readonly clients: number;
  readonly queries: number;
  readonly runningMs: number;
  /** Holding a server that does nothing: in a transaction, pinned, or in session mode. */
  readonly idleMs: number;
  readonly waitingMs: number;
}

export class ApplicationTimes {
  private clients = 0;
  private queries = 0;
  private runningMs = 0;
  private idleMs = 0;
  private waitingMs = 0;

  constructor(readonly name: ByteString) {}

  get inUse(): boolean {
    return this.clients > 0;
  }

  get totalMs(): number {
    return this.runningMs + this.idleMs + this.waitingMs;
  }

  get entry(): ApplicationEntry {
    const { clients, queries, runningMs, idleMs, waitingMs } = this;
    return { name: toText(this.name), clients, queries, runningMs, idleMs, waitingMs };
  }

  addClients(count: 1 | -1): void {
    this.clients += count;
  }

  addQuery(ms: number): void {
    this.queries++;
    this.runningMs += ms;
  }

  addIdle(ms: number): void {
    this.idleMs += ms;
  }

  addWait(ms: number): void {
    this.waitingMs += ms;
  }

  absorb(other: ApplicationTimes): void {
    this.queries += other.queries;
    this.runningMs += other.runningMs;
    this.idleMs += other.idleMs;
    this.waitingMs += other.waitingMs;
  }
}

/** When the table is full, names that no client has any more make room, the least busy first. */
export class Applications {
  private readonly byName = new Map<ByteString, ApplicationTimes>();
  private readonly other = new ApplicationTimes(OTHER_APPLICATIONS);
  private readonly unused = new Set<ApplicationTimes>();

  join(name: ByteString): ApplicationTimes {
    const times = this.byName.get(name) ?? this.admit(name);
    times.addClients(1);
    this.unused.delete(times);
    return times;
  }

  leave(times: ApplicationTimes): void {
    times.addClients(-1);
    if (!times.inUse && times !== this.other) this.unused.add(times);
  }

  list(): ApplicationEntry[] {
    const { other } = this;
    const shown = [...this.byName.values(), ...(other.inUse || other.totalMs > 0 ? [other] : [])];
    return shown.map(({ entry }) => entry);
  }

  private admit(name: ByteString): ApplicationTimes {
    if (this.byName.size >= MAX_APPLICATIONS) this.dropUnused();
    if (this.byName.size >= MAX_APPLICATIONS) return this.other;
    const times = new ApplicationTimes(name);
    this.byName.set(name, times);
    return times;
  }

  /** Drops half at once, so that a new name for every request does not cause a sort each time. */
  private dropUnused(): void {
    const byTime = [...this.unused].sort((a, b) => a.totalMs - b.totalMs);
    for (const times of byTime.slice(0, Math.ceil(byTime.length / 2))) {
      this.other.absorb(times);
      this.unused.delete(times);
      this.byName.delete(times.name);
    }
  }
}
