import { type Figures, figuresOf, type Result, verdict } from './compare.js';
import type { Goal, Measure } from './workloads.js';

const MEASURES: Record<Measure, string> = {
  throughput: 'per second',
  meanMs: 'mean latency, ms',
  medianMs: 'median, ms',
  p99Ms: '99th percentile, ms',
  cpuUs: 'CPU for each, µs',
  cpuPercent: 'CPU, % of a core',
  residentMb: 'resident MB',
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
const DIRECT: Column = ['Direct', ({ direct }) => amount(direct)];
const RATIO: Column = ['Ratio', ({ ratio }) => formatRatio(ratio)];
const NOISE: Column = ['Noise', ({ noise }) => (noise >= 0 ? `${(noise * 100).toFixed(0)}%` : '')];
const GOAL: Column = ['Goal', (_, goal) => describe(goal)];
const VERDICT: Column = ['Result', (figures, goal) => verdict(goal, figures)];
const RATIO_OR_TIE: Column = [
  'Ratio',
  (figures, goal) =>
    formatRatio(figures.ratio) + (verdict(goal, figures).includes('tie') ? ' (tie)' : ''),
];

export function againstPgBouncer(results: readonly Result[]): Result[] {
  return results.filter((result) => result.baseline === 'pgbouncer');
}

export function fullReport(results: readonly Result[]): string {
  const theirs = againstPgBouncer(results);
  const ours = results.filter((result) => !theirs.includes(result));
  const shown = ['throughput', 'meanMs', 'cpuUs', 'residentMb'] as const;
  const ratios = results.map((result) => [
    result.title,
    ...shown.map((measure) => formatRatio(figuresOf(result, measure).ratio)),
  ]);
  return [
    theirs.length > 0 && [
      '### Against PgBouncer',
      goalTable(theirs, [WORK, MEASURE, OURS, THEIRS, DIRECT, RATIO, NOISE, GOAL, VERDICT]),
    ],
    ours.length > 0 && [
      '### Against itself',
      goalTable(ours, [WORK, MEASURE, OURS, BASELINE, RATIO, GOAL, VERDICT]),
    ],
    ['### All ratios', table(['Work', 'Throughput', 'Mean latency', 'CPU', 'Memory'], ratios)],
  ]
    .flatMap((section) => section || [])
    .join('\n\n');
}

export function headlines(results: readonly Result[]): string {
  const chosen = results
    .filter((result) => result.headline)
    .map((result) => ({ ...result, goals: result.goals.slice(0, 1) }));
  return goalTable(chosen, [WORK, MEASURE, OURS, THEIRS, RATIO_OR_TIE]);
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
  if (atLeast !== undefined) return `≥ ${atLeast.toFixed(1)}`;
  if (atMost !== undefined) return `≤ ${atMost.toFixed(1)}`;
  return under === undefined ? '' : `under ${under}`;
}
