import { figuresOf, type Result } from './compare.js';
import { againstPgBouncer, formatRatio } from './tables.js';

const PANELS = [
  { measure: 'throughput', title: 'Throughput (more is better)', moreIsBetter: true },
  { measure: 'cpuUs', title: 'CPU for each (less is better)', moreIsBetter: false },
  { measure: 'residentMb', title: 'Memory (less is better)', moreIsBetter: false },
] as const;

const COLORS = { better: '#0072b2', tie: '#999999', worse: '#d55e00' };
const LABELS_WIDTH = 380;
const PANEL_WIDTH = 210;
const LONGEST_BAR = 155;
const TOP = 62;
const ROW_HEIGHT = 22;

/** Ratios to PgBouncer as an SVG image: a row for each workload, a panel for each measure. */
export function chart(all: readonly Result[], pgbouncerVersion: string): string {
  const results = againstPgBouncer(all);
  const bottom = TOP + results.length * ROW_HEIGHT;
  const [width, height] = [LABELS_WIDTH + PANELS.length * PANEL_WIDTH, bottom + 40];
  const title = `scrampool as a ratio to PgBouncer ${pgbouncerVersion}`;
  const legend = Object.entries(COLORS).map(([name, color], index) => {
    const x = LABELS_WIDTH + index * 80;
    return bar(x, bottom + 14, 14, color) + text(x + 20, bottom + 26, name);
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" height="${height}" font-family="sans-serif" font-size="12" role="img">`,
    `<title>${title}</title>`,
    `<rect width="${width}" height="${height}" fill="white"/>`,
    text(12, 24, `${title} (the dashed lines)`, 'font-size="15" font-weight="bold"'),
    ...results.map((result, row) =>
      text(LABELS_WIDTH - 10, TOP + row * ROW_HEIGHT + 12, result.title, 'text-anchor="end"'),
    ),
    ...PANELS.flatMap((it, index) => panel(results, it, LABELS_WIDTH + index * PANEL_WIDTH)),
    ...legend,
    '</svg>\n',
  ].join('\n');
}

function panel(
  results: readonly Result[],
  { measure, title, moreIsBetter }: (typeof PANELS)[number],
  left: number,
): string[] {
  const figures = results.map((result) => figuresOf(result, measure));
  const unit = LONGEST_BAR / Math.max(1, ...figures.map(({ ratio }) => ratio || 0));
  const bars = figures.flatMap(({ ratio, noise }, row) => {
    if (!Number.isFinite(ratio)) return [];
    const y = TOP + row * ROW_HEIGHT;
    const side = ratio > 1 === moreIsBetter ? COLORS.better : COLORS.worse;
    const color = Math.abs(ratio - 1) <= noise ? COLORS.tie : side;
    const label = text(left + Math.max(ratio, 1) * unit + 5, y + 12, formatRatio(ratio));
    return bar(left, y, ratio * unit, color) + label;
  });
  const line = `M${(left + unit).toFixed(1)} ${TOP - 4}v${results.length * ROW_HEIGHT}`;
  return [
    text(left, TOP - 12, title),
    ...bars,
    `<path d="${line}" stroke="black" stroke-dasharray="3 3"/>`,
  ];
}

function bar(x: number, y: number, width: number, color: string): string {
  return `<rect x="${x}" y="${y}" width="${width.toFixed(1)}" height="15" fill="${color}"/>`;
}

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${content}</text>`;
}
