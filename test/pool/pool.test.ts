import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.js';
import type { Policy } from '../../src/pool/contract.js';
import { Borrower, limit, World } from './world.js';

const refusal = new Refusal('08006', 'down');

function setUp(size: number, changes: Partial<Policy> = {}, reserve = 0) {
  const world = new World();
  const pool = world.pool([limit('size', size, reserve)], changes);
  const ask = (count: number, kind = '') =>
    Array.from({ length: count }, () => new Borrower(pool, kind).ask());
  return { world, pool, ask, existing: () => world.existing.get('size') };
}

const holding = (borrowers: Borrower[]) => borrowers.map((one) => one.thing !== undefined);

describe('lending', () => {
  test('serves first come first, skips who withdrew, and lets nobody jump the queue', async () => {
    const { world, pool, ask } = setUp(1);
    const all = ask(4);
    await world.run(50);
    pool.withdraw(all[1]!.ticket);
    all[0]!.release();
    all[0]!.ask();
    expect(holding(all)).toEqual([false, false, true, false]);
    all[2]!.release();
    expect(holding(all)).toEqual([false, false, false, true]);
    all[3]!.release();
    expect(holding(all)).toEqual([true, false, false, false]);
  });

  test('opens only as many as are waited for', async () => {
    const { world, ask } = setUp(20);
    ask(3);
    await world.run(500);
    expect(world.opened).toBe(3);
  });

  test('reuses the last one in, unless one near the top is preferred', async () => {
    const { world, pool, ask } = setUp(20);
    const all = ask(20);
    await world.run(50);
    const things = all.map((one) => one.thing);
    for (const one of all) one.release();
    const liking = (index: number) => Object.assign(new Borrower(pool), { liked: things[index] });
    expect(liking(16).ask().thing).toBe(things[16]);
    expect(liking(0).ask().thing).toBe(things[19]);
  });

  test('replaces one idle resource when none suits and the pool is full', async () => {
    const { world, ask } = setUp(3);
    const first = ask(3);
    await world.run(50);
    for (const one of first) one.release();
    const [other] = ask(1, 'other');
    await world.run(20);
    expect(other!.thing?.kind).toBe('other');
    expect([world.opened, world.peak.get('size')]).toEqual([4, 3]);
  });

  test('keeps a slot until its resource has gone', async () => {
    const { world, ask } = setUp(1);
    const [first, second] = ask(2);
    await world.run(50);
    world.closeMs = 1000;
    first!.thing!.close();
    await world.run(990);
    expect(world.attempts).toBe(1);
    await world.run(50);
    expect(second!.thing).toBeDefined();
  });

  test('survives waiters that release from inside their grant', async () => {
    const { world, ask } = setUp(1);
    const all = ask(20_000);
    for (const one of all) one.onGrant = () => one.release();
    await world.run(50);
    expect(all.every((one) => one.served === 1)).toBe(true);
  });

  test('never lends what was open or opening before it was retired', async () => {
    const { world, pool, ask } = setUp(2);
    const [early] = ask(1);
    await world.run(20);
    const [late] = ask(1);
    await world.run(2);
    pool.retireAll();
    expect(pool.mayKeep(early!.thing!)).toBe(false);
    early!.release();
    await world.run(50);
    expect(late!.thing!.id).toBeGreaterThan(2);
    expect(pool.retiring).toBe(false);
  });

  test('empties while paused, and then serves those who queued', async () => {
    const { world, pool, ask } = setUp(2, { minimum: 2 });
    const [first] = ask(1);
    await world.run(200);
    pool.setPaused(true);
    const [second] = ask(1);
    first!.release();
    await world.run(500);
    expect([pool.empty, second!.thing]).toEqual([true, undefined]);
    pool.setPaused(false);
    await world.run(20);
    expect(second!.thing).toBeDefined();
  });

  test('shrinks as resources come back, and grows at once', async () => {
    const { world, pool, existing } = setUp(6);
    world.load(pool, 10);
    await world.run(100);
    pool.configure(world.policy([limit('size', 2)]));
    await world.run(50);
    expect(existing()).toBe(2);
    pool.configure(world.policy([limit('size', 8)]));
    await world.run(50);
    expect(existing()).toBe(8);
  });
});

describe('time', () => {
  test('refuses a waiter at the wait timeout', async () => {
    const { world, ask } = setUp(1, { waitTimeout: 1000 });
    const [, waiter] = ask(2);
    await world.run(900);
    expect(waiter!.refusal).toBeUndefined();
    await world.run(200);
    expect(waiter!.refusal?.code).toBe('late');
  });

  test('opens the reserve for a long wait, and gives it up afterwards', async () => {
    const { world, ask, existing } = setUp(1, { reserveAfter: 1000 }, 2);
    const all = ask(4);
    await world.run(900);
    expect(existing()).toBe(1);
    await world.run(400);
    expect(holding(all)).toEqual([true, true, true, false]);
    for (const one of all) one.release();
    await world.run(3000);
    expect(existing()).toBe(1);
  });

  test('closes idle resources down to the minimum, and replaces one that dies', async () => {
    const { world, pool, ask, existing } = setUp(5, { idleTimeout: 1000, minimum: 2 });
    const all = ask(5);
    await world.run(100);
    for (const one of all) one.release();
    await world.run(5000);
    expect([existing(), world.opened]).toEqual([2, 5]);
    [...pool.entries()][0]!.resource.close();
    await world.run(200);
    expect([existing(), world.opened]).toEqual([2, 6]);
  });

  test('ends lifetimes apart, never late, and never during a loan', async () => {
    const { world, ask, existing } = setUp(10, { lifetime: 10_000 });
    const [kept, ...rest] = ask(10);
    await world.run(50);
    for (const one of rest) one.release();
    await world.run(8900);
    expect(existing()).toBe(10);
    await world.run(600);
    expect(existing()).toBeGreaterThan(1);
    expect(existing()).toBeLessThan(10);
    await world.run(700);
    expect([existing(), kept!.thing!.closed]).toEqual([1, false]);
    kept!.release();
    await world.run(10);
    expect(existing()).toBe(0);
  });

  test('checks only what has been idle for long, and replaces what fails', async () => {
    const { world, ask } = setUp(1, { checkAfter: 1000 });
    const [one] = ask(1);
    const useAfter = async (ms: number) => {
      one!.release();
      await world.run(ms);
      one!.ask();
      await world.run(50);
      return [world.checks, one!.thing!.id];
    };
    await world.run(50);
    expect(await useAfter(500)).toEqual([0, 1]);
    expect(await useAfter(1500)).toEqual([1, 1]);
    world.checksPass = false;
    expect(await useAfter(1500)).toEqual([2, 2]);
  });
});

describe('failures', () => {
  test('backs off during an outage, and resumes within the longest pause', async () => {
    const { world, ask } = setUp(10);
    world.failure = () => ({ kind: 'passing', refusal });
    const all = ask(10);
    await world.run(30_000);
    expect(world.attempts).toBeLessThan(50);
    world.failure = () => undefined;
    await world.run(1200);
    expect(holding(all)).not.toContain(false);
  });

  test('tries again at once when told that the cause may have gone', async () => {
    const { world, pool, ask } = setUp(1, { retryAfter: 60_000 });
    world.failure = () => ({ kind: 'passing', refusal });
    const [one] = ask(1);
    await world.run(20_000);
    world.failure = () => undefined;
    pool.retryNow();
    await world.run(10);
    expect(one!.thing).toBeDefined();
  });

  test('passes a lasting refusal to every waiter, and lets the next one try at once', async () => {
    const { world, ask } = setUp(2);
    world.failure = () => ({ kind: 'lasting', refusal, patience: Infinity });
    const all = ask(10);
    await world.run(10);
    expect(all.every((one) => one.refusal === refusal)).toBe(true);
    world.failure = () => undefined;
    const [next] = ask(1);
    await world.run(10);
    expect(next!.thing).toBeDefined();
  });

  test('lets waiters hope for an open resource for as long as their patience', async () => {
    const { world, ask } = setUp(5);
    const [holder] = ask(1);
    await world.run(50);
    world.failure = () => ({ kind: 'lasting', refusal, patience: 1000 });
    const [lucky, unlucky] = ask(2);
    await world.run(500);
    holder!.release();
    expect([lucky!.thing?.id, unlucky!.refusal]).toEqual([1, undefined]);
    await world.run(1700);
    expect(unlucky!.refusal).toBe(refusal);
  });

  test("fails one request's fault alone, with no back-off", async () => {
    const { world, ask } = setUp(1);
    world.failure = (one) => (one?.kind === 'bad' ? { kind: 'request', refusal } : undefined);
    const [bad, good] = [...ask(1, 'bad'), ...ask(1)];
    await world.run(12);
    expect([bad!.refusal, good!.thing?.id]).toEqual([refusal, 1]);
  });

  test('does not spin to keep a minimum that cannot be opened', async () => {
    const { world, existing } = setUp(5, { minimum: 3 });
    world.failure = () => ({ kind: 'lasting', refusal, patience: 0 });
    await world.run(10_000);
    expect(world.attempts).toBeLessThan(25);
    world.failure = () => undefined;
    await world.run(1300);
    expect(existing()).toBe(3);
  });
});
