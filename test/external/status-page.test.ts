// The status page in Chromium. With SCREENSHOTS set to a directory, the tests save pictures there.
import { join } from 'node:path';
import { chromium, type BrowserContextOptions, type Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { defer, postgres, startPgTool, startWithConsole, which } from '../support/index.js';

const MARKUP = `<img src=x onerror="alert('x')">&amp;${process.pid}`;

const [shop, reports] = [await postgres.createLogin(), await postgres.createLogin()];
const server = { host: postgres.host, port: postgres.port };
const forced = ({ database, user, password }: typeof shop) => ({
  ...{ ...server, dbname: database },
  ...{ force_user: user, password },
});
const { proxy, admin } = await startWithConsole({
  databases: {
    shop: { ...server, dbname: shop.database, pool: { size: 8 } },
    reports: { ...forced(reports), pool: { size: 3 } },
  },
});
const script = proxy.dir.write('script.sql', 'select pg_sleep(0.01);\n');
const load = ['-n', '-f', script, '-c12', '-R300', '-T300'];
startPgTool('pgbench', proxy, { ...shop, database: 'shop' }, load);

const executablePath = which('chromium');
if (!executablePath) throw new Error('chromium is not on PATH: see .ci/debian-packages');
const browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
defer(() => browser.close());

const origin = `http://${proxy.host}:${proxy.httpPort}/`;

async function open(options: BrowserContextOptions = {}) {
  const page = await browser.newPage({ viewport: { width: 1000, height: 600 }, ...options });
  defer(() => page.close());
  const requests = new Set<string>();
  const complaints: string[] = [];
  page.on('request', (request) => requests.add(request.url()));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  await page.goto(origin);
  return { page, requests, complaints, headline: () => page.locator('h1').textContent() };
}

async function photograph(page: Page, name: string) {
  const directory = process.env.SCREENSHOTS;
  if (directory) await page.screenshot({ path: join(directory, `${name}.png`), fullPage: true });
}

const brightness = async (page: Page, property: string) => {
  const color = await page.evaluate<string>(`getComputedStyle(document.body).${property}`);
  return Number(/\d+/.exec(color)![0]);
};

test('the page follows the proxy by itself, and loads nothing else', async () => {
  const { page, requests, complaints, headline } = await open();
  await expect.poll(headline).toBe('All is well.');
  const throughput = page.locator('figure', { hasText: 'Throughput' });
  await expect
    .poll(async () => Number(await throughput.locator('b').first().textContent()))
    .toBeGreaterThan(20);

  await admin.query('PAUSE reports');
  await expect.poll(headline).toBe('Database reports is paused.');
  expect(await proxy.metric('scrampool_database_paused', { database: 'reports' })).toBe(1);
  expect(await proxy.metric('scrampool_database_paused', { database: 'shop' })).toBe(0);
  await admin.query('RESUME reports');
  await expect.poll(headline).toBe('All is well.');

  const line = await throughput.locator('polyline').first().getAttribute('points');
  expect(line).toMatch(/^0\.0,[\d.]+( [\d.]+,[\d.]+)+ 100\.0,[\d.]+$/);
  expect([...requests]).toEqual([origin]);
  expect(complaints).toEqual([]);
});

test('a full pool is told in light and dark, and fits a phone', async () => {
  const connect = () => proxy.connect({ ...reports, database: 'reports' });
  const clients = [await connect(), await connect(), await connect(), await connect()];
  await clients[0]!.query('select pg_advisory_lock(4242)');
  await clients[1]!.query('begin; select 1');
  await clients[2]!.query('begin; select 1');
  const queued = clients[3]!.query('select 1');

  const { page, headline } = await open({ colorScheme: 'light' });
  await expect.poll(headline).toMatch(/^1 client has been waiting [\d.]+s for a server/);
  const row = page.locator('tr', { hasText: 'reports' });
  expect(await row.innerText()).toMatch(/3 of 3 in use.*2 idle in transaction.*1 pinned/s);
  expect(await page.content()).not.toContain('advisory');
  expect(await brightness(page, 'backgroundColor')).toBeGreaterThan(200);
  expect(await brightness(page, 'color')).toBeLessThan(50);
  await photograph(page, 'light');

  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await brightness(page, 'backgroundColor')).toBeLessThan(50);
  expect(await brightness(page, 'color')).toBeGreaterThan(200);
  await photograph(page, 'dark');

  const phone = await open({ viewport: { width: 360, height: 700 }, isMobile: true });
  expect(await phone.page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  await photograph(phone.page, 'phone');

  await clients[1]!.query('commit');
  await queued;
});

test("markup in a role's name stays text, and http.pool_labels hides the name", async () => {
  const role = await postgres.createRole({ user: MARKUP });
  await proxy.connect({ ...role, database: 'shop' });
  const { page, complaints } = await open({ viewport: { width: 360, height: 700 } });
  expect(await page.locator('main').innerText()).toContain(MARKUP);
  expect(await page.locator('img').count()).toBe(0);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  await photograph(page, 'markup');

  await admin.query('SET http.pool_labels = false');
  await page.getByText('All pools').waitFor();
  expect(await page.content()).not.toMatch(/onerror|shop|reports/);
  expect(complaints).toEqual([]);
});

test('a failed reload is told, and so is a proxy that has gone', async () => {
  await proxy.reload({ misspelt: true });
  const { headline } = await open();
  expect(await headline()).toMatch(/he last reload failed\.$/);
  proxy.signal('SIGKILL');
  await expect.poll(headline).toBe('scrampool does not answer, so these figures are old.');
});
