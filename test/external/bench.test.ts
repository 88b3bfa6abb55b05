import { expect, test } from 'vitest';
import { freshCheckout } from '../support/checkout.js';
import { outputOf } from '../support/index.js';

test('the benchmark runs each kind of load and reports ratios', { timeout: 600_000 }, async () => {
  const flags = '--rounds 1 --seconds 1 --only latency copy-in logins workers'.split(' ');
  const report = await outputOf('npm', ['run', 'bench', '--', ...flags], {
    cwd: await freshCheckout(),
  });
  expect(report).toMatch(/PgBouncer \d+\.\d+/);
  const ratios = report.split('### All ratios')[1]!;
  expect(ratios.match(/^\| [^|]+(\| [\d.]+ +){4}\|$/gm)).toHaveLength(4);
});
