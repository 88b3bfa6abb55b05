import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { PgError } from '../../../src/base/errors.js';
import { fairShares } from '../../../src/budget/fair-shares.js';
import { fuzz } from '../../support/index.js';
import { Requester, limit, Simulation } from './simulation.js';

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
  const capped = (sim: Simulation, name: string, cap: number, minimum = 0) =>
    sim.pool([limit(name, 20), limit('cap', cap)], { minimum });

  test('a busy pool yields half, and takes it back once the other rests', async () => {
    const sim = new Simulation(latency);
    sim.load(capped(sim, 'a', 10), 40);
    await sim.run(500);
    const other = sim.load(capped(sim, 'b', 10), 15);
    await sim.run(200);
    expect([sim.existing.get('a'), sim.existing.get('b')]).toEqual([5, 5]);
    other.running = false;
    await sim.run(600);
    expect([sim.existing.get('a'), sim.peak.get('cap')]).toEqual([10, 10]);
  });

  test('a steady load needs no new connection and no message', async () => {
    const sim = new Simulation(latency);
    for (const clients of [30, 30, 2]) sim.load(sim.pool([limit('size', 9)]), clients);
    await sim.run(3000);
    const before = [sim.opened, sim.messages];
    await sim.run(10_000);
    expect([sim.opened, sim.messages]).toEqual(before);
  });

  test('idle connections give way, only as many as are needed, warm ones for a while', async () => {
    const sim = new Simulation(latency);
    capped(sim, 'warm', 10, 10);
    await sim.run(300);
    const one = new Requester(capped(sim, 'b', 10)).ask();
    await sim.run(50);
    expect([one.resource?.id, sim.existing.get('warm')]).toEqual([11, 9]);
    one.release();
    await sim.run(5000);
    expect([sim.existing.get('warm'), sim.opened]).toEqual([10, 12]);
  });

  test('a minimum outlasts a busy neighbour, on whichever worker the pool is', async () => {
    const sim = new Simulation(latency);
    capped(sim, 'quiet', 4, 2);
    await sim.run(300);
    for (let worker = 0; worker < 3; worker++) sim.load(capped(sim, 'busy', 4), 5);
    for (let round = 0; round < 30; round++) {
      await sim.run(100);
      expect([sim.existing.get('quiet'), sim.peak.get('busy')]).toEqual([2, 2]);
    }
  });

  test('what is above a minimum gives way first', async () => {
    const sim = new Simulation(latency);
    capped(sim, 'warm', 4, 3);
    const burst = sim.load(capped(sim, 'cold', 4), 1);
    await sim.run(300);
    burst.running = false;
    await sim.run(600);
    sim.load(capped(sim, 'new', 4), 5);
    await sim.run(600);
    expect(Object.fromEntries(sim.existing)).toEqual({ warm: 3, cold: 0, new: 1, cap: 4 });
  });

  test('minimums that exceed a limit do not take connections from each other', async () => {
    const sim = new Simulation(latency);
    for (let at = 0; at < 5; at++) capped(sim, `p${at}`, 4, 2);
    await sim.run(5000);
    expect([sim.existing.get('cap'), sim.opened]).toEqual([4, 4]);
  });

  describe('and a limit that only the server knows', () => {
    const limits = (name: string) => [
      limit(name, 20),
      { ...limit('server', Infinity), learned: true },
    ];

    test('pools share it, try it about once a second, and grow when it does', async () => {
      const sim = new Simulation(latency);
      sim.serverRoom = 10;
      sim.load(sim.pool(limits('a')), 40);
      await sim.run(500);
      sim.load(sim.pool(limits('b')), 40);
      await sim.run(3000);
      const [attempts, opened] = [sim.attempts, sim.opened];
      await sim.run(10_000);
      expect(sim.attempts - attempts).toBeLessThanOrEqual(10);
      expect(sim.opened).toBe(opened);
      expect(sim.pools.map((pool) => [...pool.entries()].length)).toEqual([5, 5]);
      sim.serverRoom = 100;
      await sim.run(3000);
      expect(sim.existing.get('server')).toBe(40);
    });

    test('dedicated connections that hold all of it give up one', async () => {
      const sim = new Simulation(latency);
      sim.serverRoom = 3;
      const listeners = [];
      for (const name of ['x', 'y', 'z']) {
        listeners.push(new Requester(sim.pool(limits(name), {}, true)).ask());
        await sim.run(100);
      }
      const one = new Requester(sim.pool(limits('pool'))).ask();
      await sim.run(4000);
      expect(one.resource).toBeDefined();
      expect(listeners.map(({ resource }) => resource?.closed)).toEqual([false, false, true]);
    });
  });

  test('with more busy pools than slots, all take turns', async () => {
    const sim = new Simulation(latency);
    const loads = Array.from({ length: 7 }, (_, at) => sim.load(capped(sim, `p${at}`, 2), 3));
    for (let round = 0; round < 4; round++) {
      const before = loads.map((load) => load.served());
      await sim.run(1500);
      loads.forEach((load, at) => expect(load.served()).toBeGreaterThan(before[at]!));
    }
    expect(sim.peak.get('cap')).toBe(2);
  });

  test('connections that never come back do not keep a newcomer from those that do', async () => {
    const sim = new Simulation(latency);
    for (let at = 0; at < 9; at++) new Requester(capped(sim, `stuck${at}`, 10)).ask();
    await sim.run(500);
    sim.load(capped(sim, 'busy', 10), 5);
    await sim.run(500);
    const one = new Requester(capped(sim, 'new', 10)).ask();
    await sim.run(500);
    expect(one.resource).toBeDefined();
  });

  test('a minimum is a total over the pools that share a size', async () => {
    const sim = new Simulation(latency);
    for (let at = 0; at < 3; at++) sim.pool([limit('size', 10)], { minimum: 4 });
    await sim.run(1000);
    expect([sim.existing.get('size'), sim.opened]).toEqual([4, 4]);
  });

  test('a pool spreads over its hosts, each within its own limit', async () => {
    const sim = new Simulation(latency);
    const size = limit('size', 7);
    const hosts = new Map([
      ['x', [size, limit('x', 2)]],
      ['y', [size, limit('y', 9)]],
    ]);
    sim.load(sim.pool([], { hosts }), 20);
    await sim.run(500);
    expect(Object.fromEntries(sim.existing)).toEqual({ size: 7, x: 2, y: 5 });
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
  const refusal = new PgError('08006', 'down');

  const property = fc.asyncProperty(shape, steps, async ({ latency, maxima, pools }, script) => {
    const sim = new Simulation(latency);
    const limitsOf = ({ size, caps }: (typeof pools)[number]) =>
      [size, ...caps].map((key) => limit(key, maxima[key]));
    for (const each of pools) sim.pool(limitsOf(each), each as object);
    const requesters = Array.from(
      { length: 12 },
      (_, at) => new Requester(sim.pools[at % pools.length]!, at % 5 === 4 ? 'odd' : ''),
    );
    for (const [name, who, wait] of script) {
      const one = requesters[who]!;
      const actions = {
        ask: () => one.ask(),
        release: () => one.release(),
        withdraw: () => one.ticket.withdraw(),
        break: () => one.resource?.close(),
        retire: () => one.pool.retireAll(),
        pause: () => one.pool.setPaused(true),
        resume: () => one.pool.setPaused(false),
        outage: () => (sim.failure = () => ({ kind: 'passing', refusal })),
        refuse: () => (sim.failure = () => ({ kind: 'lasting', refusal, patience: 100 })),
        recover: () => (sim.failure = () => undefined),
      };
      actions[name]();
      await sim.run(wait);
    }

    sim.failure = () => undefined;
    for (const pool of sim.pools) pool.setPaused(false);
    await sim.run(20);
    for (const one of requesters) one.onGrant = () => sim.after(3, () => one.release());
    for (const one of requesters) one.release();
    const served = requesters.map((one) => one.served - (one.resource ? 1 : 0));
    for (const one of requesters) one.ask();
    await sim.run(6000);
    requesters.forEach((one, at) => expect(one.served).toBeGreaterThan(served[at]!));

    await sim.run(2500);
    const before = [sim.attempts, sim.messages];
    await sim.run(1500);
    expect([sim.attempts, sim.messages]).toEqual(before);
    for (const [key, peak] of sim.peak) {
      expect(peak).toBeLessThanOrEqual(maxima[key as keyof typeof maxima]);
    }
  });
  await fc.assert(property, fuzz(80));
});
