import type { Rounds } from './measure.js';
import { median } from './statistics.js';
import type { Comparison, Contender, Goal, Measure } from './workloads.js';

export interface Result extends Comparison {
  readonly rounds: Rounds;
}

/** Medians over the rounds. A figure that was not measured is NaN. */
export interface Figures {
  readonly subject: number;
  readonly baseline: number;
  readonly direct: number;
  readonly ratio: number;
  /** How far the two PgBouncers were apart in a typical round, as a fraction. */
  readonly noise: number;
}

export function figuresOf({ rounds, subject, baseline }: Result, measure: Measure): Figures {
  const series = (who: Contender): number[] =>
    (rounds[who] ?? []).map((round) => round[measure] ?? NaN);
  const [ours, theirs] = [median(series(subject)), median(series(baseline))];
  const original = series('pgbouncer');
  return {
    subject: ours,
    baseline: theirs,
    direct: median(series('direct')),
    ratio: ours / theirs,
    noise: median(series('twin').map((twin, round) => Math.abs(twin / original[round]! - 1))),
  };
}

/** A ratio within the noise of 1 is a tie, and is judged as if it were 1. */
export function verdict(goal: Goal, { subject, ratio, noise }: Figures): string {
  if (goal.under !== undefined) return subject < goal.under ? 'met' : 'missed';
  if (goal.atLeast === undefined && goal.atMost === undefined) return '';
  const meets = (value: number): boolean =>
    value >= (goal.atLeast ?? 0) && value <= (goal.atMost ?? Infinity);
  if (Math.abs(ratio - 1) <= noise) return meets(1) ? 'tie' : 'missed (tie)';
  return meets(ratio) ? 'met' : 'missed';
}
