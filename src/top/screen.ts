// The text of `scrampool top`. `renderScreen` lays the console's tables out as lines that fit a
// terminal: the pools, the clients that hold them, and the statements that take the most time.

import stringWidth from 'string-width';
import { plural, printable, shortCount, shortDuration } from '../observe/format.js';
import type { ActivityRow, PoolRow, QueryRow, TopData } from './data.js';

export interface ScreenOptions {
  readonly columns: number;
  /** Infinity when the output scrolls. */
  readonly rows: number;
  readonly color: boolean;
}

/** The rows of a section that are printed when the output scrolls. */
const SCROLLING_ROWS = 20;
const BAR_CELLS = 10;
const GAP = ' ';

const SGR = { bold: 1, faint: 2, red: 31, green: 32, yellow: 33, magenta: 35 } as const;
type Style = keyof typeof SGR;

interface ScreenColumn<Entry> {
  readonly title: string;
  readonly text: (entry: Entry) => string;
  /** A name. It is cut when the line is too narrow, where a figure is kept whole and set right. */
  readonly cut?: 'name' | 'rest';
  readonly left?: true;
  readonly style?: (entry: Entry) => Style | false;
}

const inUse = (pool: PoolRow): number => pool.sv_active + pool.sv_tested + pool.sv_being_canceled;
const waitMs = (pool: PoolRow): number => pool.maxwait * 1000 + pool.maxwait_us / 1000;
const clientsOf = (pool: PoolRow): number => pool.cl_active + pool.cl_waiting;

/** Anything above nothing fills a cell, and only the whole fills them all. */
function bar(part: number, whole: number, cells: number): string {
  const share = Math.floor((part / Math.max(whole, part, 1)) * cells);
  return `[${'#'.repeat(Math.max(share, Math.sign(part))).padEnd(cells, '.')}]`;
}

const POOL_COLUMNS: readonly ScreenColumn<PoolRow>[] = [
  { title: 'DATABASE', text: ({ database }) => database, cut: 'name' },
  { title: 'USER', text: ({ user }) => user, cut: 'name' },
  {
    title: 'SERVERS',
    text: (pool) => bar(inUse(pool), pool.pool_size || inUse(pool) + pool.sv_idle, BAR_CELLS),
    left: true,
    style: (pool) => (pool.pool_size > 0 && inUse(pool) >= pool.pool_size ? 'yellow' : 'green'),
  },
  { title: 'USED', text: (pool) => `${inUse(pool)}/${pool.pool_size || '-'}` },
  {
    title: 'WAITING',
    text: (pool) => bar(pool.cl_waiting, clientsOf(pool), BAR_CELLS),
    left: true,
    style: ({ cl_waiting }) => (cl_waiting > 0 ? 'red' : 'faint'),
  },
  { title: 'CLIENTS', text: (pool) => `${pool.cl_waiting}/${clientsOf(pool)}` },
  { title: 'LONGEST', text: (pool) => shortDuration(waitMs(pool)) },
];

const HOLDER_STYLES: Readonly<Record<string, Style>> = {
  running: 'green',
  'idle in transaction': 'yellow',
  pinned: 'magenta',
};

const HOLDER_COLUMNS: readonly ScreenColumn<ActivityRow>[] = [
  { title: 'ID', text: ({ id }) => String(id) },
  { title: 'USER', text: ({ user }) => user, cut: 'name' },
  { title: 'APPLICATION', text: ({ application_name }) => application_name, cut: 'name' },
  {
    title: 'STATE',
    text: ({ state }) => (state === 'idle in transaction' ? 'idle in tx' : state),
    left: true,
    style: ({ state }) => HOLDER_STYLES[state] ?? false,
  },
  { title: 'FOR', text: ({ state_seconds }) => shortDuration(state_seconds * 1000) },
  { title: 'QUERY', text: ({ query }) => query ?? '', cut: 'rest' },
];

const QUERY_COLUMNS: readonly ScreenColumn<QueryRow>[] = [
  { title: 'FINGERPRINT', text: ({ fingerprint }) => fingerprint, left: true },
  {
    title: 'CALLS',
    text: ({ calls, sampled }) => `${sampled === 'yes' ? '~' : ''}${shortCount(calls)}`,
  },
  { title: 'TOTAL', text: ({ total_time }) => shortDuration(total_time / 1000) },
  { title: 'MEAN', text: ({ total_time, calls }) => shortDuration(total_time / 1000 / calls) },
  {
    title: 'ERR',
    text: ({ errors }) => shortCount(errors),
    style: ({ errors }) => errors > 0 && 'red',
  },
  { title: 'QUERY', text: ({ query }) => query, cut: 'rest' },
];

/** `heading` is the first line. `queriesSince` says what the statements' figures cover. */
export function renderScreen(
  data: TopData,
  heading: string,
  queriesSince: string,
  options: ScreenOptions,
): string[] {
  const pools = data.pools.toSorted((a, b) => waitMs(b) - waitMs(a) || clientsOf(b) - clientsOf(a));
  const holders = data.activity.filter(({ state }) => state !== 'waiting');
  const notices = [
    data.paused.length > 0 && `Paused: ${data.paused.join(', ')}`,
    data.blocked.length > 0 &&
      `Blocked: ${data.blocked.map((each) => each.fingerprint).join(', ')}`,
  ].filter((notice) => notice !== false);
  const top = [
    line(heading, options, 'bold'),
    ...notices.map((each) => line(each, options, 'red')),
  ];
  // Each section has a blank line, a title and the columns' titles.
  const room = options.rows - top.length - 3 * 3;
  const [poolRows, holderRows, queryRows] = share(room, [pools, holders, data.queries]);
  return [
    ...top,
    ...section('Pools', pools, poolRows!, POOL_COLUMNS, options),
    ...section('Holders, longest first', holders, holderRows!, HOLDER_COLUMNS, options),
    ...section(`Statements ${queriesSince}`, data.queries, queryRows!, QUERY_COLUMNS, options),
  ].slice(0, options.rows);
}

export function line(text: string, options: ScreenOptions, style: Style): string {
  return paint(clip(printable(text), options.columns), style, options);
}

/** Deals the rows out one by one, so that what a short list does not need goes to the others. */
function share(room: number, lists: readonly (readonly unknown[])[]): number[] {
  if (room === Infinity) return lists.map(() => SCROLLING_ROWS);
  const shares = lists.map(() => 0);
  for (let round = 0, left = room; round < room; round++) {
    lists.forEach(({ length }, index) => {
      if (round < length && left-- > 0) shares[index]!++;
    });
  }
  return shares;
}

function section<Entry>(
  title: string,
  all: readonly Entry[],
  rows: number,
  columns: readonly ScreenColumn<Entry>[],
  options: ScreenOptions,
): string[] {
  if (all.length === 0) return ['', line(`${title}: none`, options, 'bold')];
  const shown = all.slice(0, rows);
  const part =
    shown.length < all.length ? ` (${shown.length} of ${plural(all.length, 'row')})` : '';
  const titles = columns.map((column) => column.title);
  const cells = shown.map((entry) => columns.map(({ text }) => printable(text(entry))));
  const widths = fit(columns, [titles, ...cells], options.columns);
  const join = (texts: readonly string[], styleOf: (at: number) => Style | false): string => {
    let left = options.columns;
    const painted = columns.flatMap((column, at) => {
      const width = Math.min(widths[at]!, left);
      left -= width + GAP.length;
      if (width <= 0) return [];
      const text = clip(texts[at]!, width);
      const padding = ' '.repeat(width - stringWidth(text));
      const styled = paint(text, styleOf(at), options);
      return column.cut || column.left ? styled + padding : padding + styled;
    });
    return painted.join(GAP).trimEnd();
  };
  return [
    '',
    line(title + part, options, 'bold'),
    join(titles, () => 'faint'),
    ...shown.map((entry, row) => join(cells[row]!, (at) => columns[at]!.style?.(entry) ?? false)),
  ];
}

/** Narrows the widest name until the line fits. A statement counts for a third of its width. */
function fit<Entry>(
  columns: readonly ScreenColumn<Entry>[],
  table: readonly (readonly string[])[],
  available: number,
): number[] {
  const widths = columns.map((_, at) =>
    Math.min(Math.max(...table.map((row) => stringWidth(row[at]!))), available),
  );
  const claim = (at: number): number =>
    columns[at]!.cut ? widths[at]! / (columns[at]!.cut === 'rest' ? 3 : 1) : 0;
  let excess = widths.reduce((sum, width) => sum + width + GAP.length, -GAP.length) - available;
  for (; excess > 0; excess--) {
    const widest = columns.reduce((best, _, at) => (claim(at) > claim(best) ? at : best), 0);
    if (claim(widest) <= 1) break;
    widths[widest]!--;
  }
  return widths;
}

const GRAPHEMES = new Intl.Segmenter();

/** Measures in the terminal's cells, of which a Chinese character takes two. */
function clip(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = '';
  let left = width - 1;
  for (const { segment } of GRAPHEMES.segment(text)) {
    if ((left -= stringWidth(segment)) < 0) break;
    kept += segment;
  }
  return `${kept}…`;
}

function paint(text: string, style: Style | false, { color }: ScreenOptions): string {
  return color && style ? `\x1b[${SGR[style]}m${text}\x1b[0m` : text;
}
