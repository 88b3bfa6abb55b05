/** From the rounds of two contenders to a ratio, its noise, and whether a goal is met. */
import type { Rounds } from './measure.js';
import { mean, standardError } from './statistics.js';
import type { Comparison, Goal, Measure } from './workloads.js';

export interface Result extends Comparison {
  readonly rounds: Rounds;
}

/** A figure that was not measured is NaN. */
export interface Figures {
  readonly subject: number;
  readonly baseline: number;
  readonly ratio: number;
  /** Two standard errors of the ratio, from its spread over the rounds. */
  readonly noise: number;
}

export function figuresOf({ rounds, subject, baseline }: Result, measure: Measure): Figures {
  const [ours, theirs] = [sharesOf(rounds, subject, measure), sharesOf(rounds, baseline, measure)];
  const ratio = mean(ours) / mean(theirs);
  // Pairing the turns of one round takes out what the machine did to both.
  const residuals = ours.map((value, round) => value - ratio * (theirs[round] ?? NaN));
  return {
    subject: mean(ours),
    baseline: mean(theirs),
    ratio,
    noise: (2 * standardError(residuals)) / mean(theirs),
  };
}

/**
 * A series whose mean is the contender's figure. CPU for each operation is all the CPU over all the
 * operations, so a turn counts by the work done in it.
 */
function sharesOf(rounds: Rounds, contender: string, measure: Measure): number[] {
  const turns = rounds[contender] ?? [];
  const values = turns.map((turn) => turn[measure] ?? NaN);
  if (measure !== 'cpuUs') return values;
  const work = turns.map(({ throughput }) => throughput ?? NaN);
  const typical = mean(work);
  return values.map((value, round) => (work[round] === 0 ? 0 : (value * work[round]!) / typical));
}

export function verdict(goal: Goal, { subject, ratio, noise }: Figures): string {
  if (goal.under !== undefined) return subject < goal.under ? 'met' : 'missed';
  const bound = goal.atLeast ?? goal.atMost;
  if (bound === undefined) return '';
  const met = goal.atLeast === undefined ? ratio <= bound : ratio >= bound;
  return (met ? 'met' : 'missed') + (Math.abs(ratio - bound) <= noise ? ', within noise' : '');
}
