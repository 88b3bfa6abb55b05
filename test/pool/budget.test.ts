import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.js';
import { fairShares } from '../../src/pool/fair-shares.js';
import { fuzz } from '../support/index.js';
import { Borrower, limit, World } from './world.js';

test('fair shares keep within limits, waste nothing, and favour nobody by more than one', () => {
  const claimant = fc.record({
    limits: fc.subarray([0, 1, 2]),
    has: fc.constant(0),
    wants: fc.nat(20),
    firstRank: fc.nat(5),
    laterRank: fc.nat(5),
  });
  const capacities = fc.array(fc.nat(30), { minLength: 3, maxLength: 3 });
  const property = fc.property(fc.array(claimant), capacities, (claimants, capacity) => {
    const shares = fairShares(claimants, new Map(capacity.entries()));
    const under = (key: number) => shares.filter((_, at) => claimants[at]!.limits.includes(key));
    const used = (key: number) => under(key).reduce((sum, share) => sum + share, 0);
    capacity.forEach((max, key) => expect(used(key)).toBeLessThanOrEqual(max));
    claimants.forEach(({ limits, wants }, at) => {
      const share = shares[at]!;
      const binds = (key: number) =>
        used(key) === capacity[key] && Math.max(...under(key)) <= share + 1;
      expect(share === wants || (share < wants && limits.some(binds))).toBe(true);
    });
  });
  fc.assert(property, fuzz(300));
});

describe.each([0, 3])('with %i ms between the pools and the allocator', (latency) => {
  const capped = (world: World, name: string, cap: number, minimum = 0) =>
    world.pool([limit(name, 20), limit('cap', cap)], { minimum });

  test('a busy pool yields half, and takes it back once the other rests', async () => {
    const world = new World(latency);
    world.load(capped(world, 'a', 10), 40);
    await world.run(500);
    const other = world.load(capped(world, 'b', 10), 15);
    await world.run(200);
    expect([world.existing.get('a'), world.existing.get('b')]).toEqual([5, 5]);
    other.running = false;
    await world.run(600);
    expect([world.existing.get('a'), world.peak.get('cap')]).toEqual([10, 10]);
  });

  test('a steady load needs no new connection and no message', async () => {
    const world = new World(latency);
    for (const clients of [30, 30, 2]) world.load(world.pool([limit('size', 9)]), clients);
    await world.run(3000);
    const before = [world.opened, world.messages];
    await world.run(10_000);
    expect([world.opened, world.messages]).toEqual(before);
  });

  test('idle connections give way, only as many as are needed, warm ones too', async () => {
    const world = new World(latency);
    capped(world, 'warm', 10, 10);
    await world.run(300);
    const one = new Borrower(capped(world, 'b', 10)).ask();
    await world.run(50);
    expect(one.thing).toBeDefined();
    one.release();
    await world.run(5000);
    expect([world.existing.get('warm'), world.opened]).toEqual([9, 11]);
  });

  test('with more busy pools than slots, all take turns', async () => {
    const world = new World(latency);
    const loads = Array.from({ length: 7 }, (_, at) => world.load(capped(world, `p${at}`, 2), 3));
    for (let round = 0; round < 4; round++) {
      const before = loads.map((load) => load.served());
      await world.run(1500);
      loads.forEach((load, at) => expect(load.served()).toBeGreaterThan(before[at]!));
    }
    expect(world.peak.get('cap')).toBe(2);
  });

  test('connections that never come back do not keep a newcomer from those that do', async () => {
    const world = new World(latency);
    for (let at = 0; at < 9; at++) new Borrower(capped(world, `stuck${at}`, 10)).ask();
    await world.run(500);
    world.load(capped(world, 'busy', 10), 5);
    await world.run(500);
    const one = new Borrower(capped(world, 'new', 10)).ask();
    await world.run(500);
    expect(one.thing).toBeDefined();
  });

  test('a minimum is a total over the pools that share a size', async () => {
    const world = new World(latency);
    for (let at = 0; at < 3; at++) world.pool([limit('size', 10)], { minimum: 4 });
    await world.run(1000);
    expect([world.existing.get('size'), world.opened]).toEqual([4, 4]);
  });

  test('a pool spreads over its sites, each within its own limit', async () => {
    const world = new World(latency);
    const size = limit('size', 7);
    const sites = new Map([
      ['x', [size, limit('x', 2)]],
      ['y', [size, limit('y', 9)]],
    ]);
    world.load(world.pool([], { sites }), 20);
    await world.run(500);
    expect(Object.fromEntries(world.existing)).toEqual({ size: 7, x: 2, y: 5 });
  });
});

test('whatever happens, no limit is exceeded, everyone is served, and all comes to rest', async () => {
  const small = fc.integer({ min: 1, max: 4 });
  const shape = fc.record({
    latency: fc.nat(20),
    maxima: fc.record({ s0: small, s1: small, s2: small, role: small, host: small }),
    pools: fc.array(
      fc.record({
        size: fc.constantFrom('s0', 's1', 's2'),
        caps: fc.subarray(['role', 'host'] as const as ('role' | 'host')[]),
        minimum: fc.nat(1),
        checkAfter: fc.constantFrom(0, 150, Infinity),
      }),
      { minLength: 1, maxLength: 5 },
    ),
  });
  const action = fc.constantFrom(
    ...(['ask', 'ask', 'ask', 'ask', 'release', 'release', 'withdraw', 'break'] as const),
    ...(['retire', 'pause', 'resume', 'outage', 'refuse', 'recover'] as const),
  );
  const steps = fc.array(fc.tuple(action, fc.nat(11), fc.nat(120)), { size: 'medium' });
  const refusal = new Refusal('08006', 'down');

  const property = fc.asyncProperty(shape, steps, async ({ latency, maxima, pools }, script) => {
    const world = new World(latency);
    const limitsOf = ({ size, caps }: (typeof pools)[number]) =>
      [size, ...caps].map((key) => limit(key, maxima[key]));
    for (const each of pools) world.pool(limitsOf(each), each as object);
    const borrowers = Array.from(
      { length: 12 },
      (_, at) => new Borrower(world.pools[at % pools.length]!, at % 5 === 4 ? 'odd' : ''),
    );
    for (const [name, who, wait] of script) {
      const one = borrowers[who]!;
      const actions = {
        ask: () => one.ask(),
        release: () => one.release(),
        withdraw: () => one.pool.withdraw(one.ticket),
        break: () => one.thing?.close(),
        retire: () => one.pool.retireAll(),
        pause: () => one.pool.setPaused(true),
        resume: () => one.pool.setPaused(false),
        outage: () => (world.failure = () => ({ kind: 'passing', refusal })),
        refuse: () => (world.failure = () => ({ kind: 'lasting', refusal, patience: 100 })),
        recover: () => (world.failure = () => undefined),
      };
      actions[name]();
      await world.run(wait);
    }

    world.failure = () => undefined;
    for (const pool of world.pools) pool.setPaused(false);
    await world.run(20);
    for (const one of borrowers) one.onGrant = () => world.after(3, () => one.release());
    for (const one of borrowers) one.release();
    const served = borrowers.map((one) => one.served - (one.thing ? 1 : 0));
    for (const one of borrowers) one.ask();
    await world.run(6000);
    borrowers.forEach((one, at) => expect(one.served).toBeGreaterThan(served[at]!));

    await world.run(2500);
    const before = [world.attempts, world.messages];
    await world.run(1500);
    expect([world.attempts, world.messages]).toEqual(before);
    for (const [key, peak] of world.peak) {
      expect(peak).toBeLessThanOrEqual(maxima[key as keyof typeof maxima]);
    }
  });
  await fc.assert(property, fuzz(80));
});
