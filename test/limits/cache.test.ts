import { expect, test } from 'vitest';
import { MAX_PROVEN_ENTRIES, MAX_UNPROVEN_ENTRIES } from '../../src/auth/answer-cache.js';
import { run } from '../support/index.js';
import { SMALL_HEAP } from './small.js';

const moduleOf = (name: string) => new URL(`../../dist/auth/${name}.js`, import.meta.url);

/** Its clock runs fast, since lookups of new names are held to a rate. */
const FILL_CACHE = `
  import { AnswerCache } from '${moduleOf('answer-cache')}';
  import { LookupQueue } from '${moduleOf('lookup-queue')}';
  let clock = 0;
  performance.now = () => (clock += 10);
  const fetch = async (role) => ({ role, secret: Buffer.alloc(133, role).toString('latin1') });
  const settings = { ttl: 1e12, stale_if_error: 0 };
  const cache = new AnswerCache(fetch, new LookupQueue(), settings, { hit: 0, miss: 0, stale: 0 });
  const { signal } = new AbortController();
  for (let n = 0; n < 130_000; n++) {
    await cache.get('role' + n, { signal });
    if (n < 110_000) cache.prove('role' + n);
  }
  console.log([...cache.answers()].length);`;

test('the credential cache stops growing at its bounds', async () => {
  const args = [...SMALL_HEAP, '--input-type=module', '-e', FILL_CACHE];
  const { stdout, stderr } = await run(process.execPath, args);
  expect(Number(stdout), stderr).toBe(MAX_PROVEN_ENTRIES + MAX_UNPROVEN_ENTRIES);
});
