// Why a client keeps its server between transactions: state that cannot be moved to another.

import { StateFlag } from '../sql/findings.js';
import { ReplyFlag } from './changes.js';

export type PinReason =
  | 'advisory_lock'
  | 'temp_object'
  | 'cursor'
  | 'load'
  | 'stateful_function'
  | 'untraceable'
  | 'backend_state'
  | 'prepared_statement'
  | 'privileged_setting'
  | 'unsure';

/** Each reason for which a client keeps its server, and since when. */
export type Pins = ReadonlyMap<PinReason, number>;

export const NO_PINS: Pins = new Map();

/** What DISCARD ALL leaves in place. A server that may have any of it serves no other client. */
export const OUTLASTS_DISCARD: number = ReplyFlag.UnrepeatableLoad | StateFlag.BackendState;

/** No server can say that these are gone. They end with DISCARD ALL or with the client. */
const LASTING: readonly (readonly [number, PinReason, string])[] = [
  [ReplyFlag.UnrepeatableLoad, 'load', 'a LOAD that cannot be repeated'],
  [StateFlag.StatefulFunction, 'stateful_function', 'a function in pool.stateful_functions'],
  [StateFlag.Untraceable, 'untraceable', 'a computed setting name or dynamic SQL'],
  [
    StateFlag.BackendState,
    'backend_state',
    'a dblink connection, replication origin, backup or temporary slot',
  ],
  [
    ReplyFlag.UnknownStatement,
    'prepared_statement',
    'a prepared statement that cannot be followed',
  ],
];

const PINNING: readonly (readonly [number, PinReason, string])[] = [
  [StateFlag.AdvisoryLock, 'advisory_lock', 'a session-level advisory lock'],
  [StateFlag.TempObject, 'temp_object', 'a temporary object'],
  [StateFlag.HoldCursor, 'cursor', 'a cursor WITH HOLD'],
  ...LASTING,
];

/** Each of these has the session probed, and its statement remembered for SHOW PINS. */
export const PINNING_FLAGS: number = PINNING.reduce((all, [flag]) => all | flag, 0);

export function lastingReasons(flags: number): PinReason[] {
  return LASTING.filter(([flag]) => flags & flag).map(([, reason]) => reason);
}

export function pinningReasons(flags: number): PinReason[] {
  return PINNING.filter(([flag]) => flags & flag).map(([, reason]) => reason);
}

/** What in a statement with these flags would pin its client, in words. */
export function pinningCause(flags: number): string | undefined {
  return PINNING.find(([flag]) => flags & flag)?.[2];
}

/** The pins after some reasons were found to hold, or not to. */
export function updatePins(
  pins: Pins,
  findings: Iterable<readonly [PinReason, boolean]>,
  instant: number,
): Pins {
  const next = new Map(pins);
  for (const [reason, holds] of findings) {
    if (!holds) next.delete(reason);
    else if (!next.has(reason)) next.set(reason, instant);
  }
  return next.size === 0 ? NO_PINS : next;
}

export function survivesDiscard(reason: PinReason): boolean {
  return lastingReasons(OUTLASTS_DISCARD).includes(reason);
}
