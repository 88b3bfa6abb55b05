/** The results as Markdown: `fullReport` for the terminal and the docs, `headlines` for the README. */
import { type Figures, figuresOf, type Result, verdict } from './compare.js';
import type { Goal, Measure } from './workloads.js';

const MEASURES: Record<Measure, string> = {
  throughput: 'per second',
  medianMs: 'median, ms',
  p99Ms: '99th percentile, ms',
  cpuUs: 'CPU for each, µs',
  cpuPercent: 'CPU, % of a core',
  residentMb: 'resident MB',
  primaryCpuUs: "the primary's CPU for each, µs",
  primaryPercent: 'reads on the primary, %',
  addedTrips: 'added latency, round trips',
};

type Column = readonly [
  heading: string,
  cell: (figures: Figures, goal: Goal, result: Result) => string,
];

const WORK: Column = ['Work', (_, __, result) => result.title];
const MEASURE: Column = ['Measure', (_, goal) => MEASURES[goal.measure]];
const OURS: Column = ['scrampool', ({ subject }) => amount(subject)];
const THEIRS: Column = ['PgBouncer', ({ baseline }) => amount(baseline)];
const BASELINE: Column = ['Baseline', THEIRS[1]];
const SUBJECT: Column = ['Figure', OURS[1]];
const RATIO: Column = [
  'Ratio',
  ({ ratio, noise }) => formatRatio(ratio) + (noise >= 0 ? ` ± ${noise.toFixed(2)}` : ''),
];
const GOAL: Column = ['Goal', (_, goal) => describe(goal)];
const VERDICT: Column = ['Result', (figures, goal) => verdict(goal, figures)];

/** Another contender of the same workload, as a ratio to the same baseline. */
const ratioOf = (heading: string, subject: string): Column => [
  heading,
  (_, { measure }, result) => formatRatio(figuresOf({ ...result, subject }, measure).ratio),
];

export function againstPgBouncer(results: readonly Result[]): Result[] {
  return results.filter(({ subject, baseline }) => baseline === 'pgbouncer' && subject !== 'twin');
}

export function fullReport(results: readonly Result[]): string {
  const theirs = againstPgBouncer(results);
  const ours = results.filter((result) => !theirs.includes(result));
  const floors = [ratioOf('Bare relay', 'bare'), ratioOf('Direct', 'direct')];
  return [
    theirs.length > 0 && [
      '### Against PgBouncer',
      goalTable(theirs, [WORK, MEASURE, OURS, THEIRS, RATIO, GOAL, VERDICT, ...floors]),
    ],
    ours.length > 0 && [
      '### Against itself',
      goalTable(ours, [WORK, MEASURE, SUBJECT, BASELINE, RATIO, GOAL, VERDICT]),
    ],
  ]
    .flatMap((section) => section || [])
    .join('\n\n');
}

export function headlines(results: readonly Result[]): string {
  const chosen = results
    .filter((result) => result.headline)
    .map((result) => ({ ...result, goals: result.goals.slice(0, 1) }));
  return goalTable(chosen, [WORK, MEASURE, OURS, THEIRS, RATIO]);
}

export function formatRatio(ratio: number): string {
  return Number.isFinite(ratio) ? ratio.toFixed(ratio < 10 ? 2 : 1) : '';
}

function goalTable(results: readonly Result[], columns: readonly Column[]): string {
  const rows = results.flatMap((result) =>
    result.goals.map((goal) =>
      columns.map(([, cell]) => cell(figuresOf(result, goal.measure), goal, result)),
    ),
  );
  return table(
    columns.map(([heading]) => heading),
    rows,
  );
}

/** Markdown, padded as Prettier would, so that it also reads well on a terminal. */
function table(headings: readonly string[], rows: readonly (readonly string[])[]): string {
  const widths = headings.map((heading, index) =>
    Math.max(3, heading.length, ...rows.map((row) => row[index]!.length)),
  );
  return [headings, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, index) => cell.padEnd(widths[index]!)).join(' | ')} |`)
    .join('\n');
}

function amount(value: number): string {
  return Number.isFinite(value) ? value.toLocaleString('en', { maximumSignificantDigits: 3 }) : '';
}

function describe({ atLeast, atMost, under }: Goal): string {
  if (atLeast !== undefined) return `≥ ${atLeast}`;
  if (atMost !== undefined) return `≤ ${atMost}`;
  return under === undefined ? '' : `under ${under}`;
}
