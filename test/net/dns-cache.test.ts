import { expect, test, vi } from 'vitest';
import { DnsCache } from '../../src/net/dns-cache.js';

test('asks once for a name until its answer is too old', async () => {
  const resolver = vi.fn(async () => ['192.0.2.1']);
  const cache = new DnsCache(60_000, resolver);
  await Promise.all([cache.resolve('db'), cache.resolve('db')]);
  resolver.mockResolvedValue(['192.0.2.2']);
  expect(await cache.resolve('db')).toEqual(['192.0.2.1']);
  expect(await cache.resolve('db', 0)).toEqual(['192.0.2.2']);
  expect(resolver).toHaveBeenCalledTimes(2);
  expect(cache.snapshot()).toMatchObject([{ name: 'db', addresses: ['192.0.2.2'] }]);
  cache.retain(new Set());
  expect(cache.snapshot()).toEqual([]);
});

test('keeps the last answer while the resolver fails, and remembers no failure', async () => {
  const resolver = vi.fn<() => Promise<string[]>>().mockRejectedValue(new Error('ENOTFOUND'));
  const cache = new DnsCache(60_000, resolver);
  await expect(cache.resolve('db')).rejects.toThrow('ENOTFOUND');
  resolver.mockResolvedValueOnce(['192.0.2.1']);
  expect(await cache.resolve('db')).toEqual(['192.0.2.1']);
  expect(await cache.resolve('db', 0)).toEqual(['192.0.2.1']);
});
