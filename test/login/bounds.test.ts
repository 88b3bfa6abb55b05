import { describe, expect, test } from 'vitest';
import { networkOf, Throttle } from '../../src/auth/throttle.js';
import { asForwarded, originOf } from '../../src/clients/cancel-key.js';
import type { Client } from '../../src/clients/client.js';
import { ClientRegistry } from '../../src/clients/registry.js';
import { UnfinishedLogins } from '../../src/login/acceptor.js';

describe('the throttle', () => {
  const claim = { network: '10.0.0.1', role: 'alice' };
  const fail = (throttle: Throttle, times: number) => {
    for (let count = 0; count < times; count++) throttle.record(claim, 'failed');
  };

  test('slows one address for one role after five failures, up to a bound', () => {
    const throttle = new Throttle(() => 0);
    fail(throttle, 4);
    expect(throttle.beforeVerdict(claim)).toBeUndefined();
    fail(throttle, 1);
    expect(throttle.beforeVerdict(claim)?.ms).toBe(100);
    expect(throttle.beforeVerdict({ ...claim, role: 'bob' })).toBeUndefined();
    expect(throttle.beforeVerdict({ ...claim, network: '10.0.0.2' })).toBeUndefined();

    fail(throttle, 5000);
    const crowd = Array.from({ length: 1000 }, () => throttle.beforeVerdict(claim)!);
    expect([crowd[0]!.ms, crowd.at(-1)!.ms]).toEqual([1020, 10_000]);
    for (const penalty of crowd) penalty.end();
    expect(throttle.beforeVerdict(claim)?.ms).toBe(1020);
  });

  test('forgets after a success, or five quiet minutes', () => {
    let instant = 0;
    const throttle = new Throttle(() => instant);
    fail(throttle, 9);
    throttle.record(claim, 'proven');
    expect(throttle.beforeVerdict(claim)).toBeUndefined();
    fail(throttle, 9);
    instant = 300_000;
    expect(throttle.beforeVerdict(claim)).toBeUndefined();
  });

  test('slows the lookups of an address that tries many names, but not for its own roles', () => {
    const throttle = new Throttle(() => 0);
    throttle.record(claim, 'proven');
    const stranger = { ...claim, role: 'stranger' };
    for (let count = 0; count < 100; count++) throttle.record(stranger, 'abandoned');
    expect(throttle.beforeLookup(stranger)).toBeUndefined();
    for (let name = 0; name < 50; name++)
      throttle.record({ ...claim, role: `${name}` }, 'abandoned');
    expect(throttle.beforeLookup(stranger)).toBeDefined();
    expect(throttle.beforeLookup(claim)).toBeUndefined();
  });

  test('keeps another worker in step, with no message for a routine login', () => {
    const [here, there] = [new Throttle(() => 0), new Throttle(() => 0)];
    let messages = 0;
    here.shareWith((event) => {
      messages++;
      there.apply(structuredClone(event));
    });
    fail(here, 5);
    expect(there.beforeVerdict(claim)).toBeDefined();
    for (let count = 0; count < 10; count++) here.record(claim, 'proven');
    expect(there.beforeVerdict(claim)).toBeUndefined();
    expect(messages).toBe(6);
  });

  test('takes an IPv6 /64 for one address', () => {
    expect(networkOf('2001:db8::1')).toBe(networkOf('2001:db8::ffff:2'));
    expect(networkOf('2001:db8::1')).not.toBe(networkOf('2001:db8:0:1::1'));
  });
});

describe('unfinished logins', () => {
  test('the address with the most gives way', () => {
    const unfinished = new UnfinishedLogins<string>(4);
    unfinished.set('slow', 'b');
    const evicted = ['a1', 'a2', 'a3', 'a4'].map((item) => unfinished.set(item, 'a'));
    expect(evicted).toEqual([undefined, undefined, undefined, 'a1']);
    expect(unfinished.set('new', 'c')).toBe('a2');
    expect([...unfinished]).toEqual(['slow', 'a3', 'a4', 'new']);
  });

  test('among equals, the oldest does', () => {
    const unfinished = new UnfinishedLogins<string>(2);
    const evicted = ['a', 'b', 'c'].map((item) => unfinished.set(item, item));
    expect(evicted).toEqual([undefined, undefined, 'a']);
  });
});

describe('cancel keys', () => {
  test('say where their client is, and work only whole', async () => {
    const registry = new ClientRegistry();
    registry.setOrigin({ peer: 255, worker: 63 });
    const client = { cancel: async () => {}, sweep() {} } as unknown as Client;
    const key = registry.add(client, 2);
    expect(key.processId).toBeGreaterThan(0);
    expect(originOf(asForwarded(key))).toEqual(registry.origin);
    expect(await registry.cancelHere(asForwarded(key))).toBe(true);
    expect(await registry.cancelHere({ ...key, secretKey: Buffer.alloc(32) })).toBe(false);
    expect(await registry.cancelHere({ ...key, secretKey: key.secretKey.subarray(0, 4) })).toBe(
      false,
    );
    registry.remove(client);
    expect(await registry.cancelHere(key)).toBe(false);
  });
});
