// The one source of time, so that a test can replace it.
import { performance } from 'node:perf_hooks';

/** When the present socket event began, or 0. A module's variable would box every time stored. */
const eventStart = new Float64Array(1);

/** Milliseconds that never jump. Every duration and deadline uses these. */
export function now(): number {
  return performance.now();
}

/**
 * When the socket event that is being handled began, at no cost; in a timer or a promise, `now()`.
 * The result may precede a `now()` taken earlier in the same event.
 */
export function eventTime(): number {
  return eventStart[0]! || now();
}

/** Fixes `eventTime` until `endEvent`. */
export function beginEvent(): void {
  eventStart[0] = now();
}

export function endEvent(): void {
  eventStart[0] = 0;
}

/** The wall-clock time, in milliseconds since 1970, of an instant that `now` returned. */
export function wallTime(instant: number): number {
  return Date.now() - (now() - instant);
}
