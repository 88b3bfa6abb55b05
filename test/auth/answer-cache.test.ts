import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { AnswerCache, MAX_UNPROVEN_ENTRIES } from '../../src/auth/cache.js';
import {
  LookupQueue,
  MAX_CONCURRENT_LOOKUPS,
  MAX_QUEUED,
  MAX_QUEUED_PER_ORIGIN,
  UNPROVEN_BURST,
  UNPROVEN_PER_SECOND,
} from '../../src/auth/lookup-queue.js';
import { SourceFailure } from '../../src/auth/sources/source.js';

vi.mock('../../src/base/clock.js', () => ({ now: () => Date.now(), eventTime: () => Date.now() }));
beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);
const DOWN = new SourceFailure('unreachable', 'down');

function setUp({ ttl = 1000, stale_if_error = 0 } = {}) {
  const source = {
    asked: [] as string[],
    answer: async (_key: string): Promise<string> => _key && 'old',
  };
  const counts = { hit: 0, miss: 0, stale: 0 };
  const fetch = (key: string) => (source.asked.push(key), source.answer(key));
  const cache = new AnswerCache(fetch, new LookupQueue(), { ttl, stale_if_error }, counts);
  const get = async (key: string, requester = {}) =>
    (await cache.get(key, { signal: new AbortController().signal, ...requester })).value;
  /** Makes lookups wait, and returns what ends each. */
  const hold = () => {
    const held: ((value: string) => void)[] = [];
    source.answer = () => new Promise((resolve) => held.push(resolve));
    return held;
  };
  return { source, counts, cache, get, hold };
}

test('asks once for many logins, and again after the TTL', async () => {
  const { source, counts, get } = setUp();
  await Promise.all([get('a'), get('a'), get('a')]);
  await pass(999);
  await get('a');
  expect(source.asked).toEqual(['a']);
  await pass(1);
  await get('a');
  expect(source.asked).toEqual(['a', 'a']);
  expect(counts).toEqual({ hit: 1, miss: 4, stale: 0 });
});

test('does not keep or share an answer that was in flight during an invalidation', async () => {
  const { cache, get, hold } = setUp();
  const held = hold();
  const before = get('a');
  cache.invalidateKey('a');
  const after = get('a');
  held[1]!('new');
  held[0]!('old');
  expect([await before, await after, await get('a')]).toEqual(['old', 'new', 'new']);
});

test('asks again after a failed proof, at most once a second', async () => {
  const { source, cache, get } = setUp({ ttl: 60_000 });
  await get('a');
  for (let attempt = 0; attempt < 25; attempt++) {
    cache.doubt('a');
    await get('a');
    await pass(100);
  }
  expect(source.asked).toHaveLength(1 + 3);
});

test('serves a stale answer only for an unreachable source, and only for so long', async () => {
  const { source, counts, cache, get } = setUp({ stale_if_error: 5000 });
  await Promise.all([get('a'), get('b')]);
  await pass(1000);
  source.answer = () => Promise.reject(new SourceFailure('refused', 'no'));
  await expect(get('a')).rejects.toMatchObject({ kind: 'refused' });

  source.answer = () => Promise.reject(DOWN);
  expect(await get('a')).toBe('old');
  expect(counts.stale).toBe(1);
  cache.invalidateKey('b');
  await expect(get('b', { impatient: true })).rejects.toBe(DOWN);
  await pass(5000);
  await expect(get('a', { impatient: true })).rejects.toBe(DOWN);
});

test('in an outage, a login with a stale answer does not wait for a source that hangs', async () => {
  const { source, get, hold } = setUp({ stale_if_error: 60_000 });
  await get('a');
  await pass(1000);
  source.answer = () => Promise.reject(DOWN);
  await get('a');
  const held = hold();
  const login = get('a');
  await pass(250);
  expect(await login).toBe('old');
  held[0]!('new');
  await pass(0);
  expect(await get('a')).toBe('new');
});

test('a flood of names is held to a rate, and evicts no role that has logged in', async () => {
  const { source, cache, get } = setUp({ ttl: 3_600_000 });
  await get('real');
  cache.prove('real');
  const flood = Array.from({ length: 1000 }, (_, index) => get(`first ${index}`));
  await pass(1000);
  expect(source.asked.length).toBeLessThanOrEqual(1 + UNPROVEN_BURST + UNPROVEN_PER_SECOND);
  await pass(2000);
  await Promise.all(flood);

  for (let index = 0; index < MAX_UNPROVEN_ENTRIES; index++) {
    vi.setSystemTime(Date.now() + 10);
    await get(`second ${index}`);
  }
  expect([...cache.answers()]).toHaveLength(MAX_UNPROVEN_ENTRIES + 1);
  await get('real');
  expect(source.asked.filter((key) => key === 'real')).toHaveLength(1);
});

test('a flood holds up neither a role that has logged in nor a newcomer from elsewhere', async () => {
  const { source, cache, get, hold } = setUp({ ttl: 0 });
  await get('real');
  cache.prove('real');
  const held = hold();
  const size = MAX_CONCURRENT_LOOKUPS - 1 + MAX_QUEUED_PER_ORIGIN;
  for (let index = 0; index < size; index++) void get(`guess ${index}`, { origin: 'flood' });
  await expect(get('one more', { origin: 'flood' })).rejects.toMatchObject({ code: '53300' });

  void get('real');
  expect(source.asked.at(-1)).toBe('real');
  expect(held).toHaveLength(MAX_CONCURRENT_LOOKUPS);

  void get('newcomer', { origin: 'elsewhere' });
  held[0]!('');
  held[1]!('');
  await pass(0);
  expect(source.asked).toContain('newcomer');
});

test('drops a queued lookup whose login has gone', async () => {
  const { source, get, hold } = setUp();
  const held = hold();
  for (const key of ['a', 'b', 'c']) void get(key);
  const leaving = new AbortController();
  const login = get('gone', { signal: leaving.signal });
  leaving.abort(new Error('closed'));
  await expect(login).rejects.toThrow('closed');
  for (const end of held) end('');
  await pass(0);
  expect(source.asked).toEqual(['a', 'b', 'c']);
});

test('lets go of answers that are long out of use', async () => {
  const { cache, get } = setUp();
  await get('a');
  await pass(602_000);
  cache.sweep();
  expect([...cache.answers()]).toEqual([]);
});

test('a login that joins a slow lookup gets no answer older than the TTL', async () => {
  const { get, hold } = setUp();
  const held = hold();
  const early = get('a');
  await pass(1001);
  const late = get('a');
  held[0]!('old');
  await pass(0);
  held[1]?.('new');
  expect([await early, await late]).toEqual(['old', 'new']);
});

test('a few addresses cannot fill the queue against a newcomer', async () => {
  const { source, get, hold } = setUp();
  const held = hold();
  for (let index = 0; index < 2 * MAX_QUEUED; index++) {
    get(`guess ${index}`, { origin: `flood ${index % 20}` }).catch(() => {});
  }
  const newcomer = get('newcomer', { origin: 'elsewhere' });
  source.answer = async () => 'found';
  for (const end of held) end('');
  await pass(0);
  expect(await newcomer).toBe('found');
});
