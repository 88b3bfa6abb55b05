// `ConnectionKeeper` keeps a lookup connection open, so that logins can be checked while PostgreSQL is full.

import { setTimeout as sleep } from 'node:timers/promises';
import { timeLimit } from '../../../base/abort.js';
import { now } from '../../../base/clock.js';
import type { Logger } from '../../../base/log.js';
import {
  type LookupConnections,
  type LookupTarget,
  queryFailure,
  ServerFull,
} from './connections.js';

/** Finds a connection that died silently, and keeps firewalls from dropping an idle one. */
const HEARTBEAT_MS = 10_000;
/** Soon enough to take the slot that a pool gives up, before the pool tries for it again. */
const RETRY_WHEN_FULL_MS = 250;
const RETRY_MS = 1000;
/** A refusal that ends sooner, as when a pool gives way, is no reason to turn clients elsewhere. */
const LOCKED_OUT_AFTER_MS = 2000;
/** As long as PostgreSQL waits for other sessions to leave a database that it drops or copies. */
const VACATE_MS = 5000;

export class ConnectionKeeper {
  private stopped = false;
  private refusedSince = Infinity;
  private vacateUntil = 0;
  private wake = new AbortController();

  constructor(
    private readonly target: LookupTarget,
    private readonly connections: LookupConnections,
    private readonly log: Logger,
  ) {
    connections.keepOne(() => this.wake.abort());
    void this.run();
  }

  /** The server answers, and yet has not let the lookup role in for a while. */
  get lockedOut(): boolean {
    return now() - this.refusedSince >= LOCKED_OUT_AFTER_MS;
  }

  /** Stays out of the lookup database while it is dropped, renamed or copied. */
  vacate(): void {
    this.vacateUntil = now() + VACATE_MS;
  }

  stop(): void {
    this.stopped = true;
    this.connections.keepOne(undefined);
    this.wake.abort();
  }

  private async run(): Promise<void> {
    // During a reload, the rest of the new configuration is yet to be applied.
    await Promise.resolve();
    while (!this.stopped) {
      const { signal } = (this.wake = new AbortController());
      const retryMs = now() < this.vacateUntil ? RETRY_MS : await this.beat();
      await sleep(retryMs ?? RETRY_WHEN_FULL_MS, undefined, { ref: false });
      if (retryMs !== undefined || signal.aborted) continue;
      const stopWatching = this.target.group().onChange(() => this.wake.abort());
      await sleep(HEARTBEAT_MS, undefined, { signal, ref: false }).catch(() => undefined);
      stopWatching();
    }
  }

  /** Opens or tests the connection. If that fails, returns when to try again. */
  private async beat(): Promise<number | undefined> {
    try {
      await this.connections.ping(timeLimit(this.target.settings.timeout || HEARTBEAT_MS));
      if (this.lockedOut) this.log.info('the lookup connection is open again');
      this.refusedSince = Infinity;
      return undefined;
    } catch (error) {
      const failure = queryFailure(error);
      const full = failure instanceof ServerFull;
      if (!full && failure.kind === 'unreachable') {
        this.refusedSince = Infinity;
      } else if (this.refusedSince === Infinity && !this.stopped) {
        this.refusedSince = now();
        this.log.warn({ cause: failure.operatorNote }, 'the server refuses the lookup connection');
      }
      return full ? RETRY_WHEN_FULL_MS : RETRY_MS;
    }
  }
}
