import { untilAborted } from '../../base/abort.js';
import { now } from '../../base/clock.js';
import type { ServerTls } from '../../config/model.js';
import type { Endpoint } from '../endpoint.js';
import { asFailure, ServerFailure } from '../failure.js';
import { eligibleHosts, type Policy } from './choice.js';
import type { HostSet } from './host-set.js';
import type { Generation, Host } from './host.js';
import type { LentLogin } from './probe-logins.js';

/** Work on a host that has not answered for this long is given up, even with no successor. */
const LOST_AFTER_MS = 10_000;

/** A host that comes and goes makes the others' connections start afresh at most this often. */
const REBALANCE_INTERVAL_MS = 10_000;

export interface GroupSettings extends Policy {
  /** The hosts' labels, in the order of the configuration. */
  readonly order: readonly string[];
  readonly balanced: boolean;
  readonly probed: boolean;
  readonly tls: ServerTls;
}

/** A host in service. Connections count for as long as the offer that they were opened under. */
interface Offer {
  readonly host: Host;
  readonly generation: Generation;
  readonly endpoint: Endpoint;
}

/** Which of a set's hosts serve one kind of database, and which connections to them still count. */
export class HostGroup {
  private offered: readonly Offer[] = [];
  private readonly made = new WeakMap<Endpoint, Offer>();
  /** What `offered` was worked out from, so that asking stays cheap enough for every transaction. */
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
    const endpoints = this.offers().map(({ endpoint }) => endpoint);
    if (endpoints.length === 0) this.set.wantedAt = now();
    if (!this.settings.balanced) return endpoints.slice(0, 1);
    this.turn = (this.turn + 1) % Math.max(endpoints.length, 1);
    return [...endpoints.slice(this.turn), ...endpoints.slice(0, this.turn)];
  }

  /** Waits for a suitable host, unless every host that answers refuses our probes. */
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
    if (answering.length > 0 && answering.every((host) => host.failure && !host.reading)) {
      const message = 'scrampool could not ask the database servers for their roles';
      return new ServerFailure('refused', '08004', message, { operatorNote });
    }
    const { target } = this.settings;
    const kind = target === 'primary' || target === 'standby' ? `${target} ` : '';
    const message = `no ${kind}database server is available`;
    return new ServerFailure('unreachable', '08006', message, { operatorNote });
  }

  /** False: a connection to it is to be closed as soon as it is not in use. */
  isCurrent(endpoint: Endpoint): boolean {
    const offers = this.offers();
    for (let index = 0; index < offers.length; index++) {
      if (offers[index]!.endpoint === endpoint) return true;
    }
    return false;
  }

  /** True: a connection to it is to be closed even while in use, since no answer will come. */
  isLost(endpoint: Endpoint): boolean {
    const offer = this.made.get(endpoint);
    return offer !== undefined && (offer.generation.abandoned || this.isGivenUp(offer.host));
  }

  /** The listener runs whenever `candidates`, `isCurrent` or `isLost` may answer differently. */
  onChange(listener: () => void): () => void {
    if (!this.unsubscribe) {
      this.announced = this.standing();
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

  /** Lets probes log in as a pool does, where no lookup user can. Returns what ends the loan. */
  lend(login: () => LentLogin | undefined | Promise<LentLogin | undefined>): () => void {
    if (!this.settings.probed) return () => undefined;
    return this.set.lend(async () => {
      const lent = await login();
      return lent && { ...lent, tls: this.settings.tls };
    });
  }

  private offers(): readonly Offer[] {
    if (this.basis !== this.set.statuses) {
      this.basis = this.set.statuses;
      this.offered = this.nextOffers();
    }
    return this.offered;
  }

  /** A warm pool opens no connection, so a host that joins gets its share only if all start afresh. */
  private nextOffers(): Offer[] {
    const { set, settings } = this;
    const labels = settings.probed
      ? eligibleHosts(settings, set.leadership, set.statuses)
      : settings.order;
    const hosts = settings.order.flatMap((label) =>
      labels.includes(label) ? (set.hosts.get(label) ?? []) : [],
    );
    const kept = hosts.map((host) =>
      this.offered.find(({ generation }) => generation === host.generation),
    );
    this.uneven = settings.balanced && kept.some(Boolean) && (this.uneven || !kept.every(Boolean));
    const afresh = this.uneven && now() - this.rebalancedAt >= REBALANCE_INTERVAL_MS;
    if (afresh) {
      this.uneven = false;
      this.rebalancedAt = now();
    }
    return hosts.map((host, index) => (afresh ? undefined : kept[index]) ?? this.offerOf(host));
  }

  private offerOf(host: Host): Offer {
    const offer = { host, generation: host.generation, endpoint: host.newEndpoint() };
    this.made.set(offer.endpoint, offer);
    return offer;
  }

  private isGivenUp({ label, unreachableSince }: Host): boolean {
    if (!this.settings.probed || unreachableSince === undefined) return false;
    return this.set.leadership.deposed.has(label) || now() - unreachableSince >= LOST_AFTER_MS;
  }

  private standing(): unknown[] {
    const offers = this.offers();
    const waiting = offers.length === 0;
    if (waiting) this.set.wantedAt = now();
    return [...this.set.hosts.values()].flatMap((host) => [
      host.generation,
      offers.find((offer) => offer.host === host),
      this.isGivenUp(host),
      waiting && host.failure?.kind,
    ]);
  }

  private announce(): void {
    const standing = this.standing();
    if (standing.every((value, index) => value === this.announced[index])) return;
    this.announced = standing;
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
        return `${label} is a standby${status.lagMs > 0 ? `, ${Math.round(status.lagMs)} ms behind` : ''}`;
      case 'down':
        return `${label} is down (${failure?.operatorNote})`;
      default:
        return `${label} has not been probed yet`;
    }
  }
}
