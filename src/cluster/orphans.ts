import { setTimeout as sleep } from 'node:timers/promises';
import type { LRUCache } from 'lru-cache';
import type pg from 'pg';
import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { Config } from '../config/model.js';
import { resolveDatabase } from '../config/resolve.js';
import type { HostSnapshot } from '../hosts/directory.js';
import type { BackendTrace } from '../pools/connect.js';
import { HAS_STANDBYS_SQL } from '../pools/synchronous-standbys.js';
import { int32 } from '../protocol/message.js';
import { loadSecret } from '../server/secret.js';
import { closeDriver, connectDriver } from '../server/driver.js';
import { sendCancel } from '../server/transport.js';
import { UNWATCHED_GRACE_MS } from './allocations.js';

const POLL_MS = 100;
const CANCEL_AGAIN_MS = 1000;
const STEP_LIMIT_MS = 5000;

/**
 * Waits for a dead worker's backends to exit. An idle backend exits by itself, but one that is running
 * a query would not notice its closed socket until that ends. Nothing tells whether that query
 * commits, so it is cancelled only on a host that is known to have no synchronous standbys.
 */
export class Orphans {
  private readonly byServer = new Map<string, Map<BackendTrace, () => void>>();

  constructor(
    private readonly config: Config,
    private readonly log: Logger,
    /** By host, the last answer to whether it has synchronous standbys. */
    private readonly standbys: LRUCache<string, boolean>,
    /** What each living worker knows. */
    private readonly hosts: () => Promise<HostSnapshot[][]>,
  ) {}

  exited(trace: BackendTrace | undefined): Promise<void> {
    if (!trace) return sleep(UNWATCHED_GRACE_MS);
    const server = [trace.endpoint.label, ...trace.endpoint.addresses].join(' ');
    let remaining = this.byServer.get(server);
    if (!remaining) {
      const orphans = (remaining = new Map<BackendTrace, () => void>());
      this.byServer.set(server, orphans);
      queueMicrotask(() => {
        void this.awaitExits(trace, orphans);
        void this.writeOffIfLeft(trace.endpoint.label, orphans);
      });
    }
    return new Promise((resolve) => remaining.set(trace, resolve));
  }

  private async awaitExits(
    sample: BackendTrace,
    remaining: Map<BackendTrace, () => void>,
  ): Promise<void> {
    let watcher: pg.Client | undefined;
    try {
      watcher = await this.connect(sample);
      await this.watch(watcher, sample.hostKey, remaining);
    } catch (err) {
      this.log.warn(
        { err, host: sample.endpoint.label },
        "cannot watch a dead worker's backends exit, so they are taken as gone",
      );
      await this.cancelAll(remaining.keys());
      await sleep(UNWATCHED_GRACE_MS);
      takeAsGone(remaining);
    } finally {
      if (watcher) closeDriver(watcher);
    }
  }

  /** Slots that are held for a host that hangs would keep its successor from serving. */
  private async writeOffIfLeft(
    label: string,
    remaining: Map<BackendTrace, () => void>,
  ): Promise<void> {
    const hasLeft = (hosts: HostSnapshot[]): boolean =>
      hosts.some(({ host, up }) => host === label && up === false) && hosts.some(({ up }) => up);
    while (remaining.size > 0) {
      if ((await this.hosts().catch(() => [])).some(hasLeft)) {
        void this.cancelAll(remaining.keys());
        takeAsGone(remaining);
      }
      await sleep(POLL_MS);
    }
  }

  private async connect({ database, endpoint }: BackendTrace): Promise<pg.Client> {
    const query = resolveDatabase(this.config, database)?.auth_query;
    if (!query) throw new Error('there is no auth.query user to ask with');
    return connectDriver({
      endpoint,
      tls: query.tls,
      user: query.user,
      database: query.database,
      secret: await loadSecret(query),
      signal: AbortSignal.timeout(STEP_LIMIT_MS),
    });
  }

  private async watch(
    watcher: pg.Client,
    hostKey: string,
    remaining: Map<BackendTrace, () => void>,
  ): Promise<void> {
    let cancelledAt = -Infinity;
    while (remaining.size > 0) {
      const query = {
        text: 'SELECT pid FROM pg_catalog.pg_stat_activity',
        query_timeout: STEP_LIMIT_MS,
      };
      const alive = new Set(
        (await watcher.query<{ pid: number }>(query)).rows.map(({ pid }) => pid),
      );
      const gone = [...remaining].filter(([trace]) => !alive.has(trace.processId));
      for (const [trace, resolve] of gone) {
        remaining.delete(trace);
        // A backend leaves pg_stat_activity a moment before it stops counting toward limits.
        setTimeout(resolve, POLL_MS);
      }
      if (now() - cancelledAt >= CANCEL_AGAIN_MS) {
        const asked = { ...query, text: HAS_STANDBYS_SQL };
        const [row] = (await watcher.query<{ synchronous: boolean | null }>(asked)).rows;
        this.standbys.set(hostKey, row?.synchronous === true);
        await this.cancelAll(remaining.keys());
        cancelledAt = now();
      }
      await sleep(POLL_MS);
    }
  }

  private async cancelAll(traces: Iterable<BackendTrace>): Promise<void> {
    const safe = [...traces].filter(({ hostKey }) => this.standbys.get(hostKey) === false);
    await Promise.allSettled(
      safe.map(async ({ endpoint, tls, encrypted, processId, cancelKey }) => {
        await sendCancel(
          { endpoint, tls, encryption: encrypted ? 'required' : 'none' },
          Buffer.concat([int32(processId), cancelKey]),
          AbortSignal.timeout(STEP_LIMIT_MS),
        );
      }),
    );
  }
}

function takeAsGone(remaining: Map<BackendTrace, () => void>): void {
  for (const resolve of remaining.values()) resolve();
  remaining.clear();
}
