import { expect, test } from 'vitest';
import { freshCheckout } from '../support/checkout.js';
import { outputOf } from '../support/index.js';

test('the benchmark runs each kind of load and reports ratios', { timeout: 600_000 }, async () => {
  const flags = '--rounds 2 --only network copy-in logins'.split(' ');
  const report = await outputOf('npm', ['run', 'bench', '--', ...flags], {
    cwd: await freshCheckout(),
  });
  expect(report).toMatch(/PgBouncer \d+\.\d+/);
  const rows = report
    .split('\n')
    .map((line) => line.split('|').map((cell) => cell.trim()))
    .filter(([, , measure]) => measure === 'per second');
  expect(rows.map(([, work]) => work)).toEqual([
    'Selects, 1 ms round trip to PostgreSQL',
    'Logins',
    'COPY in, 5 MB',
  ]);
  for (const [, , , , , ratio] of rows) expect(parseFloat(ratio!)).toBeGreaterThan(0);
  const [, , , , , , , , bareRelay] = rows[0]!;
  expect(parseFloat(bareRelay!)).toBeGreaterThan(0);
});
