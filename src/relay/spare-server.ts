/*
 * Lets a statement that signals a client run while its pool is full. It would otherwise queue behind
 * the very query that it is meant to cancel. It gets a connection outside `pool.size`, which closes
 * afterwards. A pool has one of these at a time.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { causeOf } from '../base/errors.js';
import type { PooledClient } from './client.js';
import { Phase } from './phase.js';

/** Further ones only queue in the pool. */
const MAX_WAITING = 1000;
/** A pool that has room opens a server in this time. */
const POOL_FIRST_MS = 50;
const CONNECT_LIMIT_MS = 10_000;

export class SpareServers {
  private waiting = 0;
  private last = Promise.resolve();

  /** For a client that is queued, and stays so until it has one server or the other. */
  offerTo(client: PooledClient): void {
    if (this.waiting >= MAX_WAITING) return;
    const since = client.meter.waitingSince;
    this.waiting++;
    this.last = Promise.all([this.last, sleep(POOL_FIRST_MS)])
      .then(() => lend(client, since))
      .catch((error: unknown) =>
        client.log.warn({ reason: causeOf(error) }, 'no spare server connection for a signal'),
      )
      .finally(() => this.waiting--);
  }
}

async function lend(client: PooledClient, since: number): Promise<void> {
  const { lease, session, meter } = client;
  const waits = (): boolean => client.phase === Phase.Waiting && meter.waitingSince === since;
  if (!waits()) return;
  const signal = AbortSignal.timeout(CONNECT_LIMIT_MS);
  const server = await session.handle.openSpare(lease.startupParameters, signal);
  try {
    if (!waits()) return;
    server.requireClose();
    session.handle.withdraw(lease);
    lease.granted(server);
    await new Promise((resolve) => server.whenClosed(resolve));
  } finally {
    server.close();
  }
}
