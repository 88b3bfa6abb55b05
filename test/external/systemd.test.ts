import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, run } from '../support/index.js';

test('systemd accepts the units', async () => {
  const units = ['service', 'socket'].map((kind) => join(ROOT, `config/scrampool.${kind}`));
  const outcome = await run('systemd-analyze', ['verify', ...units]);
  expect(outcome).toMatchObject({ code: 0, stderr: expect.not.stringContaining('scrampool') });
});
