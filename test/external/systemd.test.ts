import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, run } from '../support/index.js';

test('systemd accepts the unit', async () => {
  const outcome = await run('systemd-analyze', ['verify', join(ROOT, 'config/scrampool.service')]);
  expect(outcome).toMatchObject({ code: 0, stderr: expect.not.stringContaining('scrampool') });
});
