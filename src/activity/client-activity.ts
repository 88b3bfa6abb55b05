// What a client that holds or awaits a server is doing. The relay describes that on request, for
// SHOW ACTIVITY, the metrics and the log. `adviceOn` says what would free a pool of such clients.

import type { ApplicationTimes } from './applications.js';
import type { QueryShape } from './query-shapes.js';

/** `pinned` is any client that keeps a server between transactions, also in session mode. */
export type ActivityState = 'running' | 'idle in transaction' | 'pinned' | 'waiting';

export interface ClientActivity {
  readonly state: ActivityState;
  /** Instants of the monotonic clock. `transactionSince` is 0 outside a transaction. */
  readonly since: number;
  readonly transactionSince: number;
  /** The `host:port` and the backend of the server that the client holds. */
  readonly host: string | undefined;
  readonly processId: number | undefined;
  /** The present statement, or else the last. */
  readonly query: QueryShape | undefined;
  /** The statement that caused each of its pins, where that is known. */
  readonly pinnedBy: ReadonlyMap<string, QueryShape> | undefined;
  /** The time in this state will be added here when the state ends. */
  readonly application: ApplicationTimes;
}

/** Why a client has its server. A pin or session mode counts first, since it outlasts the rest. */
export type HolderKind = 'running' | 'idle_in_transaction' | 'pinned' | 'session_mode';

const ADVICE: Readonly<Record<HolderKind, string>> = {
  running:
    'running statements hold the pool: speed them up (SHOW QUERIES), or raise the limit that was reached',
  idle_in_transaction:
    'idle transactions hold the pool: end them (SHOW ACTIVITY, KILL_CLIENT), and set timeouts.idle_in_transaction',
  pinned:
    'pinned clients hold the pool: remove what pins them (SHOW PINS), or raise the limit that was reached',
  session_mode:
    'session-mode clients hold the pool until they disconnect: raise the limit that was reached, or use pool.mode transaction',
};

const MIXED_ADVICE =
  'several kinds of client hold the pool: see SHOW ACTIVITY, and end them (CANCEL_CLIENT, KILL_CLIENT)';

export const PAUSED_ADVICE = 'the database is paused: RESUME ends the wait';

export function holderKindOf(state: ActivityState, hasPins: boolean): HolderKind | undefined {
  if (state === 'waiting') return undefined;
  if (hasPins) return 'pinned';
  if (state === 'pinned') return 'session_mode';
  return state === 'running' ? 'running' : 'idle_in_transaction';
}

export function countHolders(
  kinds: Iterable<HolderKind | undefined>,
): Partial<Record<HolderKind, number>> {
  const counts: Partial<Record<HolderKind, number>> = {};
  for (const kind of kinds) if (kind) counts[kind] = (counts[kind] ?? 0) + 1;
  return counts;
}

/** The advice for the kind that holds the most servers, if one does. Undefined if no client holds any. */
export function adviceOn(holders: Partial<Record<HolderKind, number>>): string | undefined {
  const [most, next] = Object.entries(holders).sort(([, a], [, b]) => b - a);
  if (most && most[1] === next?.[1]) return MIXED_ADVICE;
  return most && ADVICE[most[0] as HolderKind];
}
