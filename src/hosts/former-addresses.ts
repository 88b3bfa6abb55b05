// The addresses that a host's name has left. Transactions there may finish, since a name also moves
// between healthy machines. But no health check watches such an address, so when a connection gets no
// answer, `check` tests whether the address still answers. That takes no login.

import { alarm } from '../base/abort.js';
import { now } from '../base/clock.js';
import type { ServerTls } from '../config/model.js';
import type { Endpoint } from '../server/endpoint.js';
import { ServerFailure } from '../server/failure.js';
import { Transport } from '../server/transport.js';

/** More than one lost packet takes: TCP repeats a SYN after a second. */
const ANSWER_MS = 2000;
const CHECK_INTERVAL_MS = 1000;
const NO_ROUTE = /EHOSTUNREACH|EHOSTDOWN|ENETUNREACH|ETIMEDOUT/;

export class FormerAddresses {
  readonly silent = new Set<string>();
  private nextCheckAt = 0;

  constructor(private readonly addresses: readonly string[]) {}

  /** Resolves to the addresses that are newly found silent. */
  async check(endpoint: Endpoint, tls: ServerTls): Promise<string[]> {
    if (now() < this.nextCheckAt) return [];
    this.nextCheckAt = Infinity;
    const found: string[] = [];
    const unjudged = this.addresses.filter((address) => !this.silent.has(address));
    await Promise.all(
      unjudged.map(async (address) => {
        if (await isSilent({ ...endpoint, addresses: [address] }, tls)) found.push(address);
      }),
    );
    for (const address of found) this.silent.add(address);
    this.nextCheckAt = now() + CHECK_INTERVAL_MS;
    return found;
  }
}

/**
 * PostgreSQL answers a request for TLS itself, where a balancer before it would accept a bare
 * connection. A refusal is an answer too: a machine that refuses also resets the connections it has lost.
 */
async function isSilent(endpoint: Endpoint, tls: ServerTls): Promise<boolean> {
  const limit = new AbortController();
  const disarm = alarm(ANSWER_MS, () => limit.abort());
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(endpoint, limit.signal);
    await transport.secure('if-offered', tls);
    return false;
  } catch (error) {
    const note = error instanceof ServerFailure ? error.operatorNote : undefined;
    return limit.signal.aborted || NO_ROUTE.test(note ?? '');
  } finally {
    disarm();
    transport?.link.destroy();
  }
}
