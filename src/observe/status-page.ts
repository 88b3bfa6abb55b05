// The status page at `GET /`. `renderStatusPage` makes one whole document, charts included, so it
// needs no script to be read. Its script only fetches the document again and swaps the parts.

import { createHash } from 'node:crypto';
import { VERSION } from '../base/version.js';
import { plural, printable, shortCount, shortDuration } from './format.js';
import { LONG_WAIT_MS, type ChartPoint, type PoolStatus, type ProxyStatus } from './status.js';

const STYLE = `
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --text: #1b2129; --faint: #5b6673;
  --line: #dfe3e8; --good: #17794a; --bad: #c22f2f; --first: #2563c9; --second: #a85f00; --third: #8347c4 }
@media (prefers-color-scheme: dark) { :root { --page: #12151a; --card: #1b2027; --text: #e6e9ee;
  --faint: #9aa5b1; --line: #303842; --good: #4cc38a; --bad: #ff7b72; --first: #6ca8ff;
  --second: #e8a94a; --third: #c297ff } }
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 64rem; padding: 1rem; background: var(--page); color: var(--text);
  font: 15px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; overflow-wrap: anywhere }
header { display: flex; justify-content: space-between; color: var(--faint) }
header b { color: var(--text) }
a { color: inherit }
h1, section, figure { background: var(--card); border: 1px solid var(--line); border-radius: 8px;
  margin: .75rem 0 0; padding: .75rem 1rem }
h1 { font-size: 1.25rem; font-weight: 600; border-left: 6px solid var(--bad) }
h1.good { border-left-color: var(--good) }
h2 { font-size: 1rem; margin: 0 }
p { margin: .5rem 0 0 }
p, small, th, figure footer { color: var(--faint); font-size: .85rem; font-weight: 400 }
table { width: 100%; border-collapse: collapse }
th, td { padding: .4rem 0 .4rem 1rem; text-align: right; white-space: nowrap }
td { border-top: 1px solid var(--line) }
tr > :first-child { padding-left: 0; text-align: left; white-space: normal }
.use { width: 38%; text-align: left; white-space: normal }
.use small { white-space: nowrap }
.bar { display: block; width: 100%; height: 6px; margin-top: 3px; border-radius: 3px; background: var(--line) }
rect { fill: currentColor }
.good:not(h1) { color: var(--good) } .bad { color: var(--bad); font-weight: 600 }
.first { color: var(--first) } .second { color: var(--second) } .third { color: var(--third) }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(15rem, 1fr)); gap: 0 .75rem }
figcaption span { margin-right: .75rem; font-size: .85rem; white-space: nowrap }
figure svg { display: block; width: 100%; height: 5rem; margin: .5rem 0 .25rem; overflow: visible;
  border: solid var(--line); border-width: 1px 0 }
polyline { fill: none; stroke: currentColor; stroke-width: 2; stroke-linejoin: round;
  stroke-linecap: round; vector-effect: non-scaling-stroke }
figure footer { display: flex; justify-content: space-between }
.stale main { opacity: .45 }
@media (max-width: 40rem) {
  .pools thead { display: none }
  .pools tr { display: grid; grid-template-columns: repeat(3, 1fr); padding: .5rem 0; border-top: 1px solid var(--line) }
  .pools td { border: 0; padding: .1rem 0; text-align: left }
  .pools td:first-child, .pools .use { grid-column: 1 / -1; width: auto }
  .pools td[data-label]::before { content: attr(data-label); display: block; color: var(--faint);
    font-size: .85rem; font-weight: 400 }
  .pools h2 { margin-bottom: .4rem }
}`;

/** The headline is changed only when its words do, since a screen reader reads each change out. */
const SCRIPT = `
const headline = document.querySelector('h1');
function say(text, className) {
  if (headline.textContent !== text) headline.textContent = text;
  headline.className = className;
  document.title = text + ' \u00b7 scrampool';
}
async function refresh() {
  try {
    const response = await fetch(location.pathname, { signal: AbortSignal.timeout(10000) });
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), 'text/html');
    say(page.querySelector('h1').textContent, page.querySelector('h1').className);
    if (getSelection().isCollapsed) document.querySelector('main').replaceWith(page.querySelector('main'));
    document.body.className = '';
  } catch {
    say('scrampool does not answer, so these figures are old.', '');
    document.body.className = 'stale';
  }
}
(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 2000));
    if (!document.hidden) await refresh();
  }
})();`;

const hashOf = (text: string): string =>
  `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

/** The policy lets the page run its own style and script, and load nothing but itself. */
export const STATUS_PAGE_HEADERS: Readonly<Record<string, string>> = {
  'content-type': 'text/html; charset=utf-8',
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy':
    `default-src 'none'; style-src ${hashOf(STYLE)}; script-src ${hashOf(SCRIPT)}; ` +
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
};

/** HTML that is safe to send. Any other value that `markup` is given is escaped. */
class Markup {
  constructor(readonly source: string) {}
}

type Part = string | number | false | Markup | readonly Part[];

function markup(literals: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(String.raw({ raw: literals }, ...parts.map(sourceOf)));
}

function sourceOf(part: Part): string {
  if (part instanceof Markup) return part.source;
  if (part === false) return '';
  if (typeof part === 'object') return part.map(sourceOf).join('');
  return printable(String(part)).replace(/[&<>"']/g, (each) => `&#${each.charCodeAt(0)};`);
}

export function renderStatusPage(status: ProxyStatus): string {
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${status.sentence} · scrampool</title>
<link rel="icon" href="data:,">
<style>${new Markup(STYLE)}</style>
<header><span><b>scrampool</b> ${VERSION}</span><a href="metrics">Metrics</a></header>
<h1 aria-live="polite" class="${status.healthy && 'good'}">${status.sentence}</h1>
<main>
${poolsSection(status)}
${hostsSection(status)}
<div class="charts">${CHARTS.map((each) => chart(each, status.points))}</div>
</main>
<script>${new Markup(SCRIPT)}</script>
</html>
`.source;
}

function poolsSection({ pools, poolsLeftOut }: ProxyStatus): Markup {
  const table = markup`<table>
<thead><tr><th>Database and role<th class="use">Server connections<th>Clients<th>Waiting<th>Longest wait
<tbody>${pools.map(poolRow)}</table>`;
  return markup`<section class="pools"><h2>Pools</h2>
${pools.length > 0 ? table : markup`<p>None yet. A pool opens with its first client.</p>`}
${poolsLeftOut > 0 && markup`<p>And ${plural(poolsLeftOut, 'quieter pool')}.</p>`}</section>`;
}

function poolRow(pool: PoolStatus): Markup {
  const { size, inUse, pinned, idleInTransaction } = pool;
  const late = pool.longestWaitMs >= LONG_WAIT_MS && 'bad';
  const whole = Math.max(size < Infinity ? size : 0, inUse, 1);
  // A pinned client can be idle in a transaction too, so the bars are drawn over one another.
  const bar = (color: string, count: number): Markup =>
    markup`<rect class="${color}" width="${Math.min(count, inUse)}" height="1"/>`;
  return markup`
<tr><td><b>${pool.database ?? 'All pools'}</b> ${pool.user ?? ''}
${pool.paused && markup`<span class="bad">paused</span>`}
<td class="use">${inUse}${size < Infinity && ` of ${size}`} in use
${idleInTransaction > 0 && markup`<small class="second">· ${idleInTransaction} idle in transaction</small>`}
${pinned > 0 && markup`<small class="third">· ${pinned} pinned</small>`}
<svg class="bar" viewBox="0 0 ${whole} 1" preserveAspectRatio="none" aria-hidden="true">
${bar('first', inUse)}${bar('second', pinned + idleInTransaction)}${bar('third', pinned)}</svg>
<td data-label="Clients">${pool.clients}
<td data-label="Waiting" class="${late}">${pool.waiting}
<td data-label="Longest wait" class="${late}">${shortDuration(pool.longestWaitMs)}`;
}

function hostsSection({ hosts }: ProxyStatus): Markup {
  const rows = hosts.map(({ host, role, up, lagMs, conflict }) => {
    const state = conflict ? 'conflict' : up === undefined ? 'not tried' : up ? 'up' : 'down';
    const color = state === 'up' ? 'good' : state !== 'not tried' && 'bad';
    return markup`
<tr><td>${host}<td>${role === 'unknown' ? '–' : role}
<td>${lagMs === undefined ? '–' : shortDuration(lagMs)}<td class="${color}">${state}`;
  });
  const table = markup`<table><thead><tr><th>Address<th>Role<th>Lag<th>State<tbody>${rows}</table>`;
  return markup`<section><h2>Hosts</h2>
${hosts.length > 0 ? table : markup`<p>None has been used yet.</p>`}</section>`;
}

interface Chart {
  readonly title: string;
  readonly format: (value: number) => string;
  readonly lines: readonly (readonly [label: string, of: keyof ChartPoint])[];
}

const CHARTS: readonly Chart[] = [
  {
    title: 'Throughput',
    format: shortCount,
    lines: [
      ['queries/s', 'queriesPerSecond'],
      ['transactions/s', 'transactionsPerSecond'],
    ],
  },
  {
    title: 'Waits',
    format: shortDuration,
    lines: [
      ['mean', 'meanWaitMs'],
      ['longest', 'longestWaitMs'],
    ],
  },
  {
    title: 'Connections',
    format: shortCount,
    lines: [
      ['from clients', 'clients'],
      ['to servers', 'servers'],
    ],
  },
];

const LINE_COLORS = ['first', 'second'];

function chart({ title, format, lines }: Chart, points: readonly ChartPoint[]): Markup {
  const latest = points.at(-1);
  const spanMs = latest ? latest.instant - points[0]!.instant : 0;
  const peak = Math.max(0, ...lines.flatMap(([, of]) => points.map((point) => point[of])));
  const place = (point: ChartPoint, of: keyof ChartPoint): string => {
    const x = 100 - ((latest!.instant - point.instant) / (spanMs || 1)) * 100;
    return `${x.toFixed(1)},${(100 - (point[of] / (peak || 1)) * 94).toFixed(1)}`;
  };
  const legend = lines.map(
    ([label, of], index) =>
      markup`<span class="${LINE_COLORS[index]!}"><b>${format(latest?.[of] ?? 0)}</b> ${label}</span> `,
  );
  const drawn = lines.map(
    ([, of], index) =>
      markup`<polyline class="${LINE_COLORS[index]!}" points="${points.map((point) => place(point, of)).join(' ')}"/>`,
  );
  return markup`
<figure><figcaption><h2>${title}</h2>${legend}</figcaption>
<svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">${drawn.reverse()}</svg>
<footer><span>${spanMs > 0 ? `last ${shortDuration(Math.round(spanMs / 1000) * 1000)}` : 'collecting'}</span><span>peak ${format(peak)}</span></footer></figure>`;
}
