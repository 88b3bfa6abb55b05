// One configured host: its addresses, and what its health check or its last login found.

import { isIP } from 'node:net';
import type pg from 'pg';
import { now } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { formatAddress, isSocketDirectory, type HostAddress } from '../config/address.js';
import type { ServerTls } from '../config/model.js';
import type { DnsCache } from '../net/dns-cache.js';
import type { Endpoint } from '../server/endpoint.js';
import { unreachable, type ServerFailure } from '../server/failure.js';
import { FormerAddresses } from './former-addresses.js';
import {
  HealthCheck,
  type CheckLogins,
  type CheckedHost,
  type HealthReport,
} from './health-check.js';

/** How old a name's addresses may be while its host is no use. */
const URGENT_DNS_AGE_MS = 500;

/** What the hosts of one set share. */
export interface HostContext {
  readonly dns: DnsCache;
  readonly log: Logger;
  readonly logins: CheckLogins;
  readonly keepAliveMs: number;
  readonly measuresLag: boolean;
  review(): void;
  onFull(limit: string): void;
}

/** The time during which a host's name and address mean one running server. */
export interface HostGeneration {
  /** That server was not answering when another took its place. */
  abandoned: boolean;
  /** Set if the generation ended because the name moved. */
  left?: FormerAddresses;
}

export class Host implements CheckedHost {
  readonly label: string;
  readonly logins: CheckLogins;
  generation: HostGeneration = { abandoned: false };
  /** Of the last health check, if that got an answer. */
  report: HealthReport | undefined;
  reportedAt = 0;
  /** Since when every report has said that the host is a primary. */
  claimsSince: number | undefined;
  /** How many of the host's former addresses and links were found silent. */
  silences = 0;
  /** When the last health check that has ended began. */
  askedAt = 0;
  /** Why the last health check failed or, without health checks, why the last login found nothing. */
  failure: ServerFailure | undefined;
  /** Since when nothing has answered there. */
  unreachableSince: number | undefined;
  /** Whether any login has been tried. */
  tried = false;
  /** How many reads of `target: split` have run here. */
  reads = 0;

  private addresses: readonly string[];
  private check: HealthCheck | undefined;
  private startedAt: string | undefined;
  private deadLinkAt = -Infinity;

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

  /** The health check's connection, on which `report` was taken. */
  get connection(): pg.Client | undefined {
    return this.report && this.check?.client;
  }

  countRead(): void {
    this.reads++;
  }

  setChecked(checked: boolean): void {
    if (checked === (this.check !== undefined)) return this.check?.loginsChanged();
    this.check?.stop();
    this.check = checked ? new HealthCheck(this) : undefined;
    this.forget();
  }

  /** A new login may pass where the other logins were refused, or where there was none. */
  loginAdded(): void {
    if (!this.check || this.report || this.unreachableSince !== undefined) return;
    if (!this.failure && this.check.busy) return;
    this.failure = undefined;
    this.check.restart();
  }

  /** The address may be a balancer's, which sends only new connections to a new server. */
  lookAgain(): void {
    if (this.check?.busy === false && this.report) this.check.restart();
  }

  /** Resolves the name again if its addresses are too old, and leaves a server that it has left. */
  async resolve(urgent = this.unreachableSince !== undefined): Promise<void> {
    if (!this.isNamed) return;
    const { dns } = this.context;
    const maxAgeMs = urgent ? Math.min(URGENT_DNS_AGE_MS, dns.ttlMs) : dns.ttlMs;
    const addresses = await dns.resolve(this.address.host, maxAgeMs);
    const left = this.addresses.filter((address) => !addresses.includes(address));
    this.addresses = addresses;
    if (left.length === 0) return;
    this.context.log.info({ host: this.label, left, addresses }, "a host's name has moved");
    this.generation.left = new FormerAddresses(left);
    this.endGeneration();
    this.forget();
    this.check?.restart();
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

  /** Without `tls`, slow answers start no look at the host's name. A health check has its own time limit. */
  newEndpoint(tls?: ServerTls): Endpoint {
    const addresses = (): readonly string[] => this.addresses;
    const { context, generation } = this;
    const endpoint: Endpoint = {
      ...this.address,
      label: this.label,
      get addresses() {
        return addresses();
      },
      get keepAliveMs() {
        return context.keepAliveMs;
      },
      report: (failure) => this.onLogin(failure),
      reportFull: (limit) => context.onFull(limit),
      reportDeadLink: () => this.onDeadLink(),
      lostLinkSince: (instant) => this.deadLinkAt >= instant,
      suspect: tls && (() => void this.onSuspicion(generation, endpoint, tls)),
    };
    return endpoint;
  }

  measuresLag(): boolean {
    return this.context.measuresLag;
  }

  isUp(): boolean {
    return this.report !== undefined;
  }

  onReport(report: HealthReport): void {
    if (this.startedAt !== undefined && this.startedAt !== report.startedAt) this.endGeneration();
    if (report.lagRefusal !== undefined && this.report?.lagRefusal === undefined) {
      this.context.log.warn(
        { host: this.label, reason: report.lagRefusal },
        'a host refuses the WAL functions, so as a standby it serves no entry that has max_lag',
      );
    }
    this.forget();
    this.claimsSince = report.standby ? undefined : (this.claimsSince ?? now());
    this.startedAt = report.startedAt;
    this.report = report;
    this.reportedAt = now();
    this.askedAt = this.check?.beganAt ?? 0;
    this.context.review();
  }

  /** A host that only refuses the health check, say for lack of connections, is alive and keeps its role. */
  onFailure(failure: ServerFailure): void {
    this.failure = failure;
    this.askedAt = this.check?.beganAt ?? 0;
    if (failure.kind === 'unreachable') {
      this.report = this.claimsSince = undefined;
      this.unreachableSince ??= now();
    } else {
      this.unreachableSince = undefined;
    }
    this.context.review();
  }

  onNoLogin(): void {
    this.forget();
    this.context.review();
  }

  private forget(): void {
    this.report = this.failure = this.unreachableSince = undefined;
  }

  private onLogin(failure: ServerFailure | undefined): void {
    this.tried = true;
    if (this.check) return;
    this.failure = failure?.kind === 'unreachable' ? failure : undefined;
    this.unreachableSince = this.failure && (this.unreachableSince ?? now());
  }

  private onDeadLink(): void {
    this.deadLinkAt = now();
    this.silences++;
    this.context.review();
  }

  /** A query that is only slow costs a look at the name. Work is given up only where the name has left. */
  private async onSuspicion(
    generation: HostGeneration,
    endpoint: Endpoint,
    tls: ServerTls,
  ): Promise<void> {
    if (generation === this.generation) await this.resolve(true).catch(() => undefined);
    for (const address of (await generation.left?.check(endpoint, tls)) ?? []) {
      this.context.log.warn(
        { host: this.label, address },
        "a host's former address is silent: ending the connections there",
      );
      this.silences++;
      this.context.review();
    }
  }

  private endGeneration(): void {
    this.generation.abandoned = this.check !== undefined && this.unreachableSince !== undefined;
    this.startedAt = this.claimsSince = undefined;
    this.generation = { abandoned: false };
  }
}
