// Which of a set's hosts serve one `target`, and which connections to them still count. A pool calls `pick`
// or `candidates` for a new connection, and `isCurrent` and `isLost` when `onChange` fires.

import { untilAborted } from '../base/abort.js';
import { now } from '../base/clock.js';
import type { ServerTls } from '../config/model.js';
import type { Endpoint } from '../server/endpoint.js';
import { asFailure, ServerFailure } from '../server/failure.js';
import { eligibleHosts, type HostPolicy } from './election.js';
import type { PoolLogin } from './health-check.js';
import type { HostSet } from './host-set.js';
import type { HostGeneration, Host } from './host.js';
import type { WalPositions } from './wal-positions.js';

/** Work on a host that has not answered for this long is given up, even with no successor. */
const LOST_AFTER_MS = 10_000;

/** A host that comes and goes makes the others' connections start afresh at most this often. */
const REBALANCE_INTERVAL_MS = 10_000;

export interface GroupSettings extends HostPolicy {
  /** The hosts' labels, in the order of the configuration. */
  readonly order: readonly string[];
  readonly balanced: boolean;
  readonly checked: boolean;
  /** Nobody waits for this group to have a host. */
  readonly optional: boolean;
  readonly tls: ServerTls;
}

/** A host in service. Connections count for as long as the candidate that they were opened for. */
interface Candidate {
  readonly host: Host;
  readonly generation: HostGeneration;
  readonly endpoint: Endpoint;
}

export class HostGroup {
  private inService: readonly Candidate[] = [];
  private readonly made = new WeakMap<Endpoint, Candidate>();
  /** What `inService` was worked out from, so that asking stays cheap enough for every transaction. */
  private basis: unknown;
  private turn = 0;
  private uneven = false;
  private rebalancedAt = -Infinity;
  private readonly listeners = new Set<() => void>();
  private unsubscribe: (() => void) | undefined;
  private announced: readonly unknown[] = [];

  constructor(
    /** The same for all groups on the same hosts. */
    readonly id: string,
    private readonly set: HostSet,
    private readonly settings: GroupSettings,
  ) {}

  /** Where a new connection may go just now, best first. Each call starts at the next host. */
  candidates(): readonly Endpoint[] {
    const endpoints = this.current().map(({ endpoint }) => endpoint);
    if (endpoints.length === 0 && !this.settings.optional) this.set.noteShortage();
    if (!this.settings.balanced) return endpoints.slice(0, 1);
    this.turn = (this.turn + 1) % Math.max(endpoints.length, 1);
    return [...endpoints.slice(this.turn), ...endpoints.slice(0, this.turn)];
  }

  /** The hosts that `candidates` chooses from. */
  get labels(): string[] {
    const labels = this.current().map(({ host }) => host.label);
    return this.settings.balanced ? labels : labels.slice(0, 1);
  }

  get available(): boolean {
    return this.current().length > 0;
  }

  get primary(): Host | undefined {
    return this.set.hosts.get(this.set.primary ?? '');
  }

  get positions(): WalPositions {
    return this.set.positions;
  }

  /** The hosts in service, and the primary where the target allows it as a last resort. */
  permittedHosts(): Host[] {
    const hosts = this.current().map(({ host }) => host);
    const { primary } = this;
    return primary && this.settings.target === 'prefer-standby' ? [...hosts, primary] : hosts;
  }

  hostOf(endpoint: Endpoint): Host {
    return this.made.get(endpoint)!.host;
  }

  /** Waits for a suitable host, unless every host that answers refuses our health checks. */
  async pick(signal: AbortSignal): Promise<Endpoint> {
    for (;;) {
      const [first] = this.candidates();
      if (first) {
        await untilAborted(this.made.get(first)!.host.locate(), signal).catch((error: unknown) => {
          throw asFailure(error, signal);
        });
        return first;
      }
      const shortage = this.shortage();
      if (signal.aborted || shortage.kind !== 'unreachable') throw shortage;
      await this.nextReview(signal);
    }
  }

  /** Why there is no candidate. */
  shortage(): ServerFailure {
    const hosts = [...this.set.hosts.values()];
    const operatorNote = hosts.map((host) => this.describe(host)).join('; ');
    const answering = hosts.filter((host) => host.unreachableSince === undefined);
    if (answering.length > 0 && answering.every((host) => host.failure && !host.report)) {
      const message = 'scrampool could not ask the database servers for their roles';
      return new ServerFailure('refused', '08004', message, { operatorNote });
    }
    const { target } = this.settings;
    const kind = target === 'primary' || target === 'standby' ? `${target} ` : '';
    const message = `no ${kind}database server is available`;
    return new ServerFailure('unreachable', '08006', message, { operatorNote });
  }

  /** False: a connection to the endpoint is to be closed as soon as it is not in use. */
  isCurrent(endpoint: Endpoint): boolean {
    const current = this.current();
    for (let index = 0; index < current.length; index++) {
      if (current[index]!.endpoint === endpoint) return true;
    }
    return false;
  }

  /**
   * True: a connection to the endpoint is to be closed even while in use, since no answer will come. Without the
   * connection's `address`, any silent address counts.
   */
  isLost(endpoint: Endpoint, address?: string): boolean {
    const candidate = this.made.get(endpoint);
    if (!candidate) return false;
    const { abandoned, left } = candidate.generation;
    if (abandoned || this.isGivenUp(candidate.host)) return true;
    if (!left) return false;
    return address === undefined ? left.silent.size > 0 : left.silent.has(address);
  }

  /** The listener runs whenever `candidates`, `isCurrent` or `isLost` may answer differently. */
  onChange(listener: () => void): () => void {
    if (!this.unsubscribe) {
      this.announced = this.state();
      this.unsubscribe = this.set.subscribe(() => this.announce());
    }
    this.listeners.add(listener);
    return () => {
      this.listeners.delete(listener);
      if (this.listeners.size > 0) return;
      this.unsubscribe?.();
      this.unsubscribe = undefined;
    };
  }

  /** Lets health checks log in as a pool does, where no lookup user can. The returned function ends that. */
  shareLogin(login: () => PoolLogin | undefined | Promise<PoolLogin | undefined>): () => void {
    if (!this.settings.checked) return () => undefined;
    return this.set.shareLogin(async () => {
      const shared = await login();
      return shared && { ...shared, tls: this.settings.tls };
    });
  }

  private current(): readonly Candidate[] {
    if (this.basis !== this.set.statuses) {
      this.basis = this.set.statuses;
      this.inService = this.nextCandidates();
    }
    return this.inService;
  }

  /** A warm pool opens no connection, so a host that joins gets its share only if all start afresh. */
  private nextCandidates(): Candidate[] {
    const { set, settings } = this;
    const labels = settings.checked
      ? eligibleHosts(settings, set.leadership, set.statuses)
      : settings.order;
    const hosts = settings.order.flatMap((label) =>
      labels.includes(label) ? (set.hosts.get(label) ?? []) : [],
    );
    const kept = hosts.map((host) =>
      this.inService.find(({ generation }) => generation === host.generation),
    );
    this.uneven = settings.balanced && kept.some(Boolean) && (this.uneven || !kept.every(Boolean));
    const afresh = this.uneven && now() - this.rebalancedAt >= REBALANCE_INTERVAL_MS;
    if (afresh) {
      this.uneven = false;
      this.rebalancedAt = now();
    }
    return hosts.map((host, index) => (afresh ? undefined : kept[index]) ?? this.candidateOf(host));
  }

  private candidateOf(host: Host): Candidate {
    const endpoint = host.newEndpoint(this.settings.tls);
    const candidate = { host, generation: host.generation, endpoint };
    this.made.set(endpoint, candidate);
    return candidate;
  }

  private isGivenUp({ label, unreachableSince }: Host): boolean {
    if (!this.settings.checked || unreachableSince === undefined) return false;
    return this.set.leadership.deposed.has(label) || now() - unreachableSince >= LOST_AFTER_MS;
  }

  private state(): unknown[] {
    const current = this.current();
    const waiting = current.length === 0;
    if (waiting && !this.settings.optional) this.set.noteShortage();
    return [...this.set.hosts.values()].flatMap((host) => [
      host.generation,
      host.silences,
      current.find((candidate) => candidate.host === host),
      this.isGivenUp(host),
      waiting && host.failure?.kind,
    ]);
  }

  private announce(): void {
    const state = this.state();
    if (state.every((value, index) => value === this.announced[index])) return;
    this.announced = state;
    for (const listener of [...this.listeners]) listener();
  }

  private nextReview(signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        unsubscribe();
        signal.removeEventListener('abort', wake);
        resolve();
      };
      const unsubscribe = this.set.subscribe(wake);
      signal.addEventListener('abort', wake);
    });
  }

  private describe({ label, failure }: Host): string {
    const status = this.set.statuses.get(label);
    switch (status?.state) {
      case 'primary':
        return `${label} is a primary${this.set.rivals.includes(label) ? ' in dispute' : ''}`;
      case 'standby':
        if (status.lagMs === Infinity) return `${label} is a standby whose lag is unknown`;
        return `${label} is a standby${status.lagMs > 0 ? `, ${Math.round(status.lagMs)} ms behind` : ''}`;
      case 'down':
        return `${label} is down (${failure?.operatorNote})`;
      default:
        return `${label} has not been probed yet`;
    }
  }
}
