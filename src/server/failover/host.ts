import { isIP } from 'node:net';
import { now } from '../../base/clock.js';
import { messageOf } from '../../base/refusal.js';
import { formatAddress, type HostAddress, isSocketDirectory } from '../../config/address.js';
import type { DnsCache } from '../../net/dns-cache.js';
import type { Endpoint } from '../endpoint.js';
import { type ServerFailure, unreachable } from '../failure.js';
import type { ProbeLogins } from './probe-logins.js';
import { Probe, type ProbeTarget } from './probe.js';
import type { Reading } from './reading.js';

/** How old a name's addresses may be while its host is no use. */
const URGENT_DNS_AGE_MS = 500;

/** What the hosts of one set share. */
export interface HostContext {
  readonly dns: DnsCache;
  readonly logins: ProbeLogins;
  readonly keepAliveMs: number;
  readonly measuresLag: boolean;
  review(): void;
}

/** The time during which a host's name and address mean one running server. */
export interface Generation {
  /** That server was not answering when another took its place. */
  abandoned: boolean;
}

/** One configured host: its addresses, and what was last seen of it. */
export class Host implements ProbeTarget {
  readonly label: string;
  readonly logins: ProbeLogins;
  generation: Generation = { abandoned: false };
  /** The last probe's, if it got an answer. */
  reading: Reading | undefined;
  readAt = 0;
  /** When the last probe that has ended began. */
  askedAt = 0;
  /** Why the last probe failed or, without probes, why the last login found nothing. */
  failure: ServerFailure | undefined;
  /** Since when nothing has answered there. */
  unreachableSince: number | undefined;
  /** Whether any login has been tried. */
  tried = false;

  private addresses: readonly string[];
  private probe: Probe | undefined;
  private startedAt: string | undefined;

  constructor(
    readonly address: HostAddress,
    private readonly context: HostContext,
  ) {
    this.label = formatAddress(address);
    this.logins = context.logins;
    this.addresses = this.isNamed ? [] : [address.host];
  }

  get isNamed(): boolean {
    return isIP(this.address.host) === 0 && !isSocketDirectory(this.address.host);
  }

  setProbed(probed: boolean): void {
    if (probed === (this.probe !== undefined)) return this.probe?.loginsChanged();
    this.probe?.stop();
    this.probe = probed ? new Probe(this) : undefined;
    this.forget();
  }

  /** A new login may pass where the others were refused, or where there was none. */
  loginAdded(): void {
    if (!this.probe || this.reading || this.unreachableSince !== undefined) return;
    if (!this.failure && this.probe.busy) return;
    this.failure = undefined;
    this.probe.restart();
  }

  /** The address may be a balancer's, which sends only new connections to a new server. */
  lookAgain(): void {
    if (this.probe?.busy === false && this.reading) this.probe.restart();
  }

  /** Resolves the name again if its addresses are too old, and leaves a server that it has left. */
  async resolve(urgent = this.unreachableSince !== undefined): Promise<void> {
    if (!this.isNamed) return;
    const { dns } = this.context;
    const maxAgeMs = urgent ? Math.min(URGENT_DNS_AGE_MS, dns.ttlMs) : dns.ttlMs;
    const addresses = await dns.resolve(this.address.host, maxAgeMs);
    const moved = this.addresses.some((address) => !addresses.includes(address));
    this.addresses = addresses;
    if (!moved) return;
    this.endGeneration();
    this.forget();
    this.probe?.restart();
    this.context.review();
  }

  /** Makes sure that the name has addresses. */
  async locate(): Promise<void> {
    try {
      if (this.addresses.length === 0) await this.resolve();
    } catch (error) {
      const failure = unreachable(`${this.label}: ${messageOf(error)}`, error);
      this.onLogin(failure);
      throw failure;
    }
  }

  newEndpoint(): Endpoint {
    const addresses = (): readonly string[] => this.addresses;
    const { context } = this;
    return {
      ...this.address,
      label: this.label,
      get addresses() {
        return addresses();
      },
      get keepAliveMs() {
        return context.keepAliveMs;
      },
      report: (failure) => this.onLogin(failure),
    };
  }

  measuresLag(): boolean {
    return this.context.measuresLag;
  }

  isUp(): boolean {
    return this.reading !== undefined;
  }

  onReading(reading: Reading): void {
    if (this.startedAt !== undefined && this.startedAt !== reading.startedAt) this.endGeneration();
    this.forget();
    this.startedAt = reading.startedAt;
    this.reading = reading;
    this.readAt = now();
    this.askedAt = this.probe?.beganAt ?? 0;
    this.context.review();
  }

  /** A host that only refuses the probe, say for lack of connections, is alive and keeps its role. */
  onFailure(failure: ServerFailure): void {
    this.failure = failure;
    this.askedAt = this.probe?.beganAt ?? 0;
    if (failure.kind === 'unreachable') {
      this.reading = undefined;
      this.unreachableSince ??= now();
    } else {
      this.unreachableSince = undefined;
    }
    this.context.review();
  }

  onBlind(): void {
    this.forget();
    this.context.review();
  }

  private forget(): void {
    this.reading = this.failure = this.unreachableSince = undefined;
  }

  private onLogin(failure: ServerFailure | undefined): void {
    this.tried = true;
    if (this.probe) return;
    this.failure = failure?.kind === 'unreachable' ? failure : undefined;
    this.unreachableSince = this.failure && (this.unreachableSince ?? now());
  }

  private endGeneration(): void {
    this.generation.abandoned = this.probe !== undefined && this.unreachableSince !== undefined;
    this.startedAt = undefined;
    this.generation = { abandoned: false };
  }
}
