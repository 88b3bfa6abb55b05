// `DnsCache` holds the addresses of the configured names, and `resolveName` asks the system.
//
// lru-cache's `fetch` would not shorten this: each caller names the age that it accepts, a failure
// must renew the old answer's age, and the console counts the questions in flight, which the
// library hides.

import { lookup } from 'node:dns/promises';
import { now } from '../base/clock.js';

export type Resolver = (name: string) => Promise<string[]>;

export interface DnsSnapshot {
  readonly name: string;
  /** How much longer the answer is used without asking again. */
  readonly ttlMs: number;
  readonly addresses: readonly string[];
  readonly pending: boolean;
}

interface Entry {
  addresses: readonly string[];
  askedAt: number;
  pending: Promise<readonly string[]> | undefined;
}

/** Through the system's resolver, so that /etc/hosts and search domains count. */
export async function resolveName(name: string): Promise<string[]> {
  const answers = await lookup(name, { all: true });
  return [...new Set(answers.map(({ address }) => address))];
}

/** Addresses of the configured names. A name keeps its last answer while the resolver fails. */
export class DnsCache {
  private readonly entries = new Map<string, Entry>();

  constructor(
    private lifetimeMs: number,
    private readonly resolver: Resolver = resolveName,
  ) {}

  get ttlMs(): number {
    return this.lifetimeMs;
  }

  reconfigure(ttlMs: number): void {
    this.lifetimeMs = ttlMs;
  }

  /** One question is in flight for a name, since each takes a thread of Node's small pool. */
  resolve(name: string, maxAgeMs = this.ttlMs): Promise<readonly string[]> {
    const entry = this.entries.get(name) ?? { addresses: [], askedAt: 0, pending: undefined };
    this.entries.set(name, entry);
    if (entry.addresses.length > 0 && now() - entry.askedAt < maxAgeMs) {
      return Promise.resolve(entry.addresses);
    }
    return (entry.pending ??= this.ask(name, entry));
  }

  retain(names: ReadonlySet<string>): void {
    for (const name of this.entries.keys()) if (!names.has(name)) this.entries.delete(name);
  }

  snapshot(): DnsSnapshot[] {
    return [...this.entries].map(([name, { addresses, askedAt, pending }]) => ({
      name,
      ttlMs: Math.max(0, askedAt + this.ttlMs - now()),
      addresses,
      pending: pending !== undefined,
    }));
  }

  private async ask(name: string, entry: Entry): Promise<readonly string[]> {
    try {
      entry.addresses = await this.resolver(name);
    } catch (error) {
      if (entry.addresses.length === 0) throw error;
    } finally {
      entry.askedAt = now();
      entry.pending = undefined;
    }
    return entry.addresses;
  }
}
