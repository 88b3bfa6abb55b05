import type { Logger } from '../base/log.js';
import { causeOf, messageOf } from '../base/refusal.js';
import { asForwarded, type CancelKey, originOf, wasForwarded } from '../client/cancel-key.js';
import type { ClientRegistry } from '../client/registry.js';
import type { Config } from '../config/model.js';
import type { Resolver } from '../net/dns-cache.js';
import { int32 } from '../protocol/message.js';
import { sendCancel } from '../server/cancel.js';
import { directEndpoint } from '../server/endpoint.js';
import { DnsPeers, type Peer, UNKNOWN_TAG } from './peers-dns.js';

const DNS_INTERVAL_MS = 5000;
/** Anyone can send a request that is forwarded, and each takes a connection. */
const MAX_FORWARDS_IN_FLIGHT = 512;
/** Replaces a `cancel_wait` of 0: a peer that hangs must not use up those connections for ever. */
const MAX_FORWARD_MS = 60_000;
const NO_TLS = { mode: 'disable', channel_binding: 'disable', min_version: 'TLSv1.2' } as const;

/** The other replicas behind one balancer. It marks this replica's cancel keys, and forwards theirs. */
export class Peers {
  private config!: Config;
  private dns: DnsPeers | undefined;
  private timer: NodeJS.Timeout | undefined;
  private inFlight = 0;

  constructor(
    config: Config,
    private readonly registry: ClientRegistry,
    private readonly log: Logger,
    private readonly resolver?: Resolver,
  ) {
    this.reconfigure(config);
  }

  reconfigure(config: Config): void {
    const name = config.peers?.dns?.host;
    if (name === undefined) this.setTag(config.peers?.id ?? UNKNOWN_TAG);
    if (name !== this.config?.peers?.dns?.host) {
      this.dns = name === undefined ? undefined : new DnsPeers(this.resolver);
    }
    this.config = config;
    this.close();
    if (!this.dns) return;
    this.timer = setInterval(() => void this.refresh(), DNS_INTERVAL_MS).unref();
    void this.refresh();
  }

  close(): void {
    clearInterval(this.timer);
  }

  list(): Peer[] {
    if (this.dns) return this.dns.peers;
    const { id, members = {} } = this.config.peers ?? {};
    return Object.entries(members).map(([key, address]) => ({
      ...address,
      id: Number(key),
      isSelf: Number(key) === id,
    }));
  }

  /** For a key that no client of this replica has. Resolves when its replica has acted on it. */
  async forward(key: CancelKey): Promise<void> {
    if (wasForwarded(key)) return;
    const tag = originOf(key).peer;
    const unsure = this.dns !== undefined && tag === UNKNOWN_TAG;
    if (!this.list().some(({ id }) => id === tag)) await this.refresh();
    const owners = this.list().filter(({ id, isSelf }) => !isSelf && (unsure || id === tag));
    await Promise.all(owners.map((peer) => this.send(peer, asForwarded(key))));
  }

  private async send({ host, port }: Peer, { processId, secretKey }: CancelKey): Promise<void> {
    const endpoint = directEndpoint(host, port);
    try {
      if (++this.inFlight > MAX_FORWARDS_IN_FLIGHT) {
        throw new Error(`${MAX_FORWARDS_IN_FLIGHT} requests are being forwarded already`);
      }
      await sendCancel(
        { endpoint, encryption: 'none', tls: NO_TLS },
        Buffer.concat([int32(processId), secretKey]),
        AbortSignal.timeout(this.config.timeouts.cancel_wait || MAX_FORWARD_MS),
      );
    } catch (error) {
      const reason = causeOf(error);
      this.log.warn({ host: endpoint.label, reason }, 'cannot forward a cancel request to a peer');
    } finally {
      this.inFlight--;
    }
  }

  private async refresh(): Promise<void> {
    const { dns, config } = this;
    const name = config.peers?.dns;
    if (!dns || !name) return;
    try {
      await dns.refresh(name, config);
      const self = dns.peers.find(({ isSelf }) => isSelf);
      if (self && dns === this.dns) this.setTag(self.id);
    } catch (error) {
      this.log.warn({ host: name.host, reason: messageOf(error) }, 'cannot resolve peers.dns');
    }
  }

  private setTag(peer: number): void {
    this.registry.origin = { ...this.registry.origin, peer };
  }
}
