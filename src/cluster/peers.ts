// The other replicas of the proxy behind one balancer, which may get a cancel request for each
// other's clients. `Peers` tags this replica's cancel keys and forwards requests with another tag.
// `DnsPeers` finds the replicas by a name.

import { isIP } from 'node:net';
import { now } from '../base/clock.js';
import { causeOf, messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import {
  asForwarded,
  originOf,
  wasForwarded,
  type CancelKey,
  PEER_TAGS,
} from '../clients/cancel-key.js';
import type { ClientRegistry } from '../clients/registry.js';
import type { Config, HostAddress } from '../config/model.js';
import { contains, ownNetworks, parseAddress } from '../net/addresses.js';
import { type Resolver, DnsCache } from '../net/dns-cache.js';
import { LinkClosedError } from '../net/reader.js';
import { int32 } from '../protocol/message.js';
import { cancelRequest } from '../protocol/startup-packet.js';
import { directEndpoint } from '../server/endpoint.js';
import { sendCancel, Transport } from '../server/transport.js';

const DNS_INTERVAL_MS = 5000;
/** Anyone can send a request that is forwarded, and each takes a connection. */
const MAX_FORWARDS_IN_FLIGHT = 512;
/** Replaces a `cancel_wait` of 0: a peer that hangs must not use up those connections for ever. */
const MAX_FORWARD_MS = 60_000;
const NO_TLS = { mode: 'disable', channel_binding: 'disable', min_version: 'TLSv1.2' } as const;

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
    if (name !== this.config?.peers?.dns?.host) {
      this.dns = name === undefined ? undefined : new DnsPeers(this.resolver);
      this.setTag(UNKNOWN_TAG);
    }
    if (name === undefined) this.setTag(config.peers?.id ?? 0);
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
    const owners = await this.ownersOf(key.processId);
    await Promise.all(owners.map((peer) => this.send(peer, asForwarded(key))));
  }

  /** The other replicas that may have issued this id. */
  async ownersOf(processId: number): Promise<Peer[]> {
    const tag = originOf({ processId }).peer;
    const unsure = this.dns !== undefined && tag === UNKNOWN_TAG;
    if (!this.list().some(({ id }) => id === tag)) await this.refresh();
    return this.list().filter(({ id, isSelf }) => !isSelf && (unsure || id === tag));
  }

  /** Sends a signal in the form of a cancel request. The peer answers with a length and that many bytes, or closes. */
  ask(peer: Peer, { processId, secretKey }: CancelKey): Promise<Buffer | undefined> {
    return this.withinBounds(async (signal) => {
      const { link, reader } = await Transport.open(directEndpoint(peer.host, peer.port), signal);
      try {
        link.write(cancelRequest(Buffer.concat([int32(processId), secretKey])));
        return await reader.read((await reader.read(1))[0]!);
      } catch (error) {
        if (error instanceof LinkClosedError && !error.cause && !signal.aborted) return undefined;
        throw error;
      } finally {
        link.destroy();
      }
    });
  }

  private async send({ host, port }: Peer, { processId, secretKey }: CancelKey): Promise<void> {
    const endpoint = directEndpoint(host, port);
    try {
      const keyData = Buffer.concat([int32(processId), secretKey]);
      await this.withinBounds((signal) =>
        sendCancel({ endpoint, encryption: 'none', tls: NO_TLS }, keyData, signal),
      );
    } catch (error) {
      const reason = causeOf(error);
      this.log.warn({ host: endpoint.label, reason }, 'cannot forward a cancel request to a peer');
    }
  }

  private async withinBounds<Result>(
    work: (signal: AbortSignal) => Promise<Result>,
  ): Promise<Result> {
    try {
      if (++this.inFlight > MAX_FORWARDS_IN_FLIGHT) {
        throw new Error(`${MAX_FORWARDS_IN_FLIGHT} requests are being forwarded already`);
      }
      return await work(AbortSignal.timeout(this.config.timeouts.cancel_wait || MAX_FORWARD_MS));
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
    this.registry.setOrigin({ peer });
  }
}

/** The tag of a replica that has not yet found itself in DNS. Any other replica may have this tag too. */
export const UNKNOWN_TAG = PEER_TAGS - 1;
/** A replica that drains drops out of DNS while it still has clients. */
const MIN_REMEMBER_MS = 60_000;
/** Anyone can send a key with a new tag, and each would be a question to the resolver. */
const MIN_ASK_INTERVAL_MS = 1000;
const MAX_ADDRESSES = 1024;

export interface Peer extends HostAddress {
  readonly id: number;
  readonly isSelf: boolean;
}

/**
 * The replicas that a name resolves to. Each one's tag follows from its address, so all agree on it
 * without talking. Two may share a tag, and then both are told of a cancel request.
 */
export class DnsPeers {
  private readonly cache: DnsCache;
  private readonly seen = new Map<string, { peer: Peer; at: number }>();

  constructor(resolver?: Resolver) {
    this.cache = new DnsCache(MIN_ASK_INTERVAL_MS, resolver);
  }

  /** The replicas that the name resolves to, or did lately. */
  get peers(): Peer[] {
    return [...this.seen.values()].map(({ peer }) => peer);
  }

  async refresh({ host, port }: HostAddress, { listen, shutdown }: Config): Promise<void> {
    const addresses = await this.cache.resolve(host);
    const at = now();
    for (const text of addresses) {
      const id = Number(parseAddress(text)!.value % BigInt(PEER_TAGS - 1)) + 1;
      const isSelf = this.seen.get(text)?.peer.isSelf || isOwn(text, listen.host);
      this.seen.delete(text);
      this.seen.set(text, { peer: { id, host: text, port, isSelf }, at });
    }
    const rememberMs = MIN_REMEMBER_MS + shutdown.delay + shutdown.timeout;
    for (const [text, entry] of this.seen) {
      if (at - entry.at > rememberMs || this.seen.size > MAX_ADDRESSES) this.seen.delete(text);
    }
  }
}

function isOwn(text: string, listening: readonly string[]): boolean {
  if (listening.includes(text)) return true;
  const anywhere = listening.some((host) => !isIP(host) || host === '0.0.0.0' || host === '::');
  const address = parseAddress(text)!;
  return anywhere && ownNetworks('address').some((own) => contains(own, address));
}
