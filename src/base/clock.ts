import { performance } from 'node:perf_hooks';

/** Milliseconds that never jump. Every duration and deadline uses these. */
export function now(): number {
  return performance.now();
}

/** The wall-clock time, in milliseconds since 1970, of an instant that `now` returned. */
export function wallTime(instant: number): number {
  return Date.now() - (now() - instant);
}
