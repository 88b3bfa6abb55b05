// Clients that hold or await a server, as plain data, and the log lines about those that take long.
//
// Each process lists its own overdue clients (app/activity.ts). One `SlowLog` polls those lists for the
// whole proxy, because a client may wait in one worker for servers that are held in another.

import type { Logger } from '../base/log.js';
import {
  adviceOn,
  countHolders,
  holderKindOf,
  PAUSED_ADVICE,
  type ActivityState,
} from '../activity/client-activity.js';
import type { Hold } from '../pools/pause.js';
import { formatFingerprint } from '../sql/fingerprint.js';
import { combine, poolId } from './snapshot.js';

export const SLOW_LOG_INTERVAL_MS = 1000;
/** A pool in which clients keep waiting gets a line this often. */
const WAIT_REPEAT_MS = 30_000;
const HOLDERS_NAMED = 3;

/** A row of SHOW ACTIVITY. */
export interface ActivityEntry {
  readonly id: number;
  readonly user: string;
  /** Differs from `user` under `force_user`. */
  readonly poolUser: string;
  readonly database: string;
  readonly applicationName: string;
  readonly address: string;
  readonly state: ActivityState;
  readonly stateMs: number;
  readonly transactionMs: number | undefined;
  readonly hasPins: boolean;
  readonly host: string | undefined;
  readonly processId: number | undefined;
  readonly fingerprint: number | undefined;
  readonly query: string | undefined;
}

/** The key of `log` that gives each kind its time. */
export type OverdueKind = 'long_wait' | 'long_query' | 'long_idle_transaction' | 'long_pin';

export const OVERDUE_KINDS: Readonly<Record<ActivityState, OverdueKind | undefined>> = {
  waiting: 'long_wait',
  running: 'long_query',
  'idle in transaction': 'long_idle_transaction',
  // A pin is timed from its own start, whatever its client does meanwhile.
  pinned: undefined,
};

/** For a pin, `fingerprint` is that of the statement that pinned. */
export interface OverdueEntry extends ActivityEntry {
  readonly kind: OverdueKind;
  /** By the worker's own clock. It tells one occurrence from the next. */
  readonly since: number;
  readonly lastedMs: number;
  readonly pinReason?: string;
}

const MESSAGES: Readonly<Record<OverdueKind, string>> = {
  long_wait: 'a client has long been waiting for a server connection',
  long_query: 'a statement has long been running',
  long_idle_transaction: 'a client has long been idle in a transaction',
  long_pin: 'a client has long been pinned',
};

function poolOf({ database, poolUser }: ActivityEntry): string {
  return poolId({ database, user: poolUser });
}

/** Of the clients that wait, keeps only the first in each pool. */
export function withOneWaitPerPool(entries: readonly OverdueEntry[]): OverdueEntry[] {
  const waits = entries.filter(({ kind }) => kind === 'long_wait');
  return [
    ...entries.filter(({ kind }) => kind !== 'long_wait'),
    ...combine(waits, poolOf, (a, b) => (a.lastedMs >= b.lastedMs ? a : b)),
  ];
}

export interface SlowLogSource {
  overdue(): Promise<OverdueEntry[]>;
  activity(): Promise<ActivityEntry[]>;
  holds(): Promise<readonly Hold[]>;
}

/** Logs each overdue statement, idle transaction and pin once. A line has a fingerprint, never text. */
export class SlowLog {
  private logged = new Set<string>();
  private readonly waitLoggedAt = new Map<string, number>();
  private polling = false;

  constructor(
    private readonly source: SlowLogSource,
    private readonly log: Logger,
  ) {}

  async poll(instant: number): Promise<void> {
    if (this.polling) return;
    this.polling = true;
    try {
      const overdue = withOneWaitPerPool(await this.source.overdue());
      this.logHolders(overdue.filter(({ kind }) => kind !== 'long_wait'));
      await this.logWaits(
        overdue.filter(({ kind }) => kind === 'long_wait'),
        instant,
      );
    } finally {
      this.polling = false;
    }
  }

  private logHolders(entries: readonly OverdueEntry[]): void {
    const earlier = this.logged;
    this.logged = new Set();
    for (const entry of entries) {
      const key = `${entry.id} ${entry.kind} ${entry.pinReason} ${entry.since}`;
      this.logged.add(key);
      if (!earlier.has(key)) this.log.warn(fieldsOf(entry), MESSAGES[entry.kind]);
    }
  }

  private async logWaits(entries: readonly OverdueEntry[], instant: number): Promise<void> {
    const { waitLoggedAt } = this;
    for (const [pool, at] of waitLoggedAt) {
      if (instant - at >= WAIT_REPEAT_MS) waitLoggedAt.delete(pool);
    }
    const due = entries.filter((entry) => !waitLoggedAt.has(poolOf(entry)));
    if (due.length === 0) return;
    const [activity, holds] = await Promise.all([this.source.activity(), this.source.holds()]);
    const byPool = new Map(due.map((entry) => [poolOf(entry), [] as ActivityEntry[]]));
    for (const each of activity) byPool.get(poolOf(each))?.push(each);
    const paused = new Set(holds.map(({ database, hold }) => hold === 'paused' && database));
    for (const entry of due) {
      waitLoggedAt.set(poolOf(entry), instant);
      const story = storyOf(byPool.get(poolOf(entry))!, paused.has(entry.database));
      this.log.warn({ ...fieldsOf(entry), ...story }, MESSAGES.long_wait);
    }
  }
}

function fieldsOf(entry: OverdueEntry): object {
  const { user, database, address, host, pinReason } = entry;
  return { ...identify(entry, entry.lastedMs), user, database, address, host, reason: pinReason };
}

function identify(entry: ActivityEntry, ms: number): object {
  return {
    client: entry.id,
    application: entry.applicationName,
    backend_pid: entry.processId,
    fingerprint: entry.fingerprint && formatFingerprint(entry.fingerprint),
    seconds: Math.round(ms / 100) / 10,
  };
}

/** Who holds one pool, and what would help. */
function storyOf(clients: readonly ActivityEntry[], paused: boolean): object {
  const holders = clients.filter(({ state }) => state !== 'waiting');
  const heldBy = countHolders(holders.map(({ state, hasPins }) => holderKindOf(state, hasPins)));
  return {
    waiting: clients.length - holders.length,
    held_by: heldBy,
    longest_holders: holders
      .sort((a, b) => b.stateMs - a.stateMs)
      .slice(0, HOLDERS_NAMED)
      .map((holder) => ({ ...identify(holder, holder.stateMs), state: holder.state })),
    hint: paused
      ? PAUSED_ADVICE
      : (adviceOn(heldBy) ??
        'no client of this pool holds a server: a host is down (SHOW HOSTS), or other pools fill a limit (SHOW POOLS)'),
  };
}
