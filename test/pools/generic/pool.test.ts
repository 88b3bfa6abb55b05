import { describe, expect, test } from 'vitest';
import { PgError } from '../../../src/base/errors.js';
import type { PoolPolicy } from '../../../src/pools/generic/contract.js';
import { Requester, limit, Simulation } from './simulation.js';

const refusal = new PgError('08006', 'down');

function setUp(size: number, changes: Partial<PoolPolicy> = {}, reserve = 0) {
  const sim = new Simulation();
  const pool = sim.pool([limit('size', size, reserve)], changes);
  const ask = (count: number, kind = '') =>
    Array.from({ length: count }, () => new Requester(pool, kind).ask());
  return { sim, pool, ask, existing: () => sim.existing.get('size') };
}

const holding = (requesters: Requester[]) => requesters.map((one) => one.resource !== undefined);

describe('granting', () => {
  test('serves first come first, skips who withdrew, and lets nobody jump the queue', async () => {
    const { sim, ask } = setUp(1);
    const all = ask(4);
    await sim.run(50);
    all[1]!.ticket.withdraw();
    all[0]!.release();
    all[0]!.ask();
    expect(holding(all)).toEqual([false, false, true, false]);
    all[2]!.release();
    expect(holding(all)).toEqual([false, false, false, true]);
    all[3]!.release();
    expect(holding(all)).toEqual([true, false, false, false]);
  });

  test('opens only as many as are waited for', async () => {
    const { sim, ask } = setUp(20);
    ask(3);
    await sim.run(500);
    expect(sim.opened).toBe(3);
  });

  test('reuses the last one in, unless one near the top is preferred', async () => {
    const { sim, pool, ask } = setUp(20);
    const all = ask(20);
    await sim.run(50);
    const resources = all.map((one) => one.resource);
    for (const one of all) one.release();
    const liking = (index: number) =>
      Object.assign(new Requester(pool), { liked: resources[index] });
    expect(liking(16).ask().resource).toBe(resources[16]);
    expect(liking(0).ask().resource).toBe(resources[19]);
  });

  test('replaces one idle resource when none suits and the pool is full', async () => {
    const { sim, ask } = setUp(3);
    const first = ask(3);
    await sim.run(50);
    for (const one of first) one.release();
    const [other] = ask(1, 'other');
    await sim.run(20);
    expect(other!.resource?.kind).toBe('other');
    expect([sim.opened, sim.peak.get('size')]).toEqual([4, 3]);
  });

  test('keeps a slot until its resource has gone', async () => {
    const { sim, ask } = setUp(1);
    const [first, second] = ask(2);
    await sim.run(50);
    sim.closeMs = 1000;
    first!.resource!.close();
    await sim.run(990);
    expect(sim.attempts).toBe(1);
    await sim.run(50);
    expect(second!.resource).toBeDefined();
  });

  test('survives waiters that release from inside their grant', async () => {
    const { sim, ask } = setUp(1);
    const all = ask(20_000);
    for (const one of all) one.onGrant = () => one.release();
    await sim.run(50);
    expect(all.every((one) => one.served === 1)).toBe(true);
  });

  test('never grants what was open or opening before it was retired', async () => {
    const { sim, pool, ask } = setUp(2);
    const [early] = ask(1);
    await sim.run(20);
    const [late] = ask(1);
    await sim.run(2);
    pool.retireAll();
    expect(pool.mayKeep(early!.resource!)).toBe(false);
    early!.release();
    await sim.run(50);
    expect(late!.resource!.id).toBeGreaterThan(2);
    expect(pool.retiring).toBe(false);
  });

  test('empties while paused, and then serves those who queued', async () => {
    const { sim, pool, ask } = setUp(2, { minimum: 2 });
    const [first] = ask(1);
    await sim.run(200);
    pool.setPaused(true);
    const [second] = ask(1);
    first!.release();
    await sim.run(500);
    expect([pool.empty, second!.resource]).toEqual([true, undefined]);
    pool.setPaused(false);
    await sim.run(20);
    expect(second!.resource).toBeDefined();
  });

  test('shrinks as resources come back, and grows at once', async () => {
    const { sim, pool, existing } = setUp(6);
    sim.load(pool, 10);
    await sim.run(100);
    pool.configure(sim.policy([limit('size', 2)]));
    await sim.run(50);
    expect(existing()).toBe(2);
    pool.configure(sim.policy([limit('size', 8)]));
    await sim.run(50);
    expect(existing()).toBe(8);
  });
});

describe('time', () => {
  test('refuses a waiter at the wait timeout', async () => {
    const { sim, ask } = setUp(1, { waitTimeout: 1000 });
    const [, waiter] = ask(2);
    await sim.run(900);
    expect(waiter!.refusal).toBeUndefined();
    await sim.run(200);
    expect(waiter!.refusal?.code).toBe('late');
  });

  test('opens the reserve for a long wait, and gives it up afterwards', async () => {
    const { sim, ask, existing } = setUp(1, { reserveAfter: 1000 }, 2);
    const all = ask(4);
    await sim.run(900);
    expect(existing()).toBe(1);
    await sim.run(400);
    expect(holding(all)).toEqual([true, true, true, false]);
    for (const one of all) one.release();
    await sim.run(3000);
    expect(existing()).toBe(1);
  });

  test('closes idle resources down to the minimum, and replaces one that dies', async () => {
    const { sim, pool, ask, existing } = setUp(5, { idleTimeout: 1000, minimum: 2 });
    const all = ask(5);
    await sim.run(100);
    for (const one of all) one.release();
    await sim.run(5000);
    expect([existing(), sim.opened]).toEqual([2, 5]);
    [...pool.entries()][0]!.resource.close();
    await sim.run(200);
    expect([existing(), sim.opened]).toEqual([2, 6]);
  });

  test('ends lifetimes apart, never late, and never while in use', async () => {
    const { sim, ask, existing } = setUp(10, { lifetime: 10_000 });
    const [kept, ...rest] = ask(10);
    await sim.run(50);
    for (const one of rest) one.release();
    await sim.run(8900);
    expect(existing()).toBe(10);
    await sim.run(600);
    expect(existing()).toBeGreaterThan(1);
    expect(existing()).toBeLessThan(10);
    await sim.run(700);
    expect([existing(), kept!.resource!.closed]).toEqual([1, false]);
    kept!.release();
    await sim.run(10);
    expect(existing()).toBe(0);
  });

  test('checks only what has been idle for long, and replaces what fails', async () => {
    const { sim, ask } = setUp(1, { checkAfter: 1000 });
    const [one] = ask(1);
    const useAfter = async (ms: number) => {
      one!.release();
      await sim.run(ms);
      one!.ask();
      await sim.run(50);
      return [sim.checks, one!.resource!.id];
    };
    await sim.run(50);
    expect(await useAfter(500)).toEqual([0, 1]);
    expect(await useAfter(1500)).toEqual([1, 1]);
    sim.checksPass = false;
    expect(await useAfter(1500)).toEqual([2, 2]);
  });
});

describe('a resource that a request avoids', () => {
  /** Both resources are busy. `avoiding` asks, and would rather not have the second. */
  async function setUpTwo(changes: Partial<PoolPolicy> = {}) {
    const { sim, pool, ask } = setUp(2, changes);
    const [first, second] = ask(2);
    await sim.run(50);
    const [wanted, avoided] = [first!.resource, second!.resource];
    const avoiding = () => Object.assign(new Requester(pool), { avoided }).ask();
    return { sim, pool, first: first!, second: second!, wanted, avoided, avoiding };
  }

  test('is granted only when the others are in use', async () => {
    const { first, second, wanted, avoided, avoiding } = await setUpTwo();
    first.release();
    second.release();
    expect(avoiding().resource).toBe(wanted);
    expect(avoiding().resource).toBe(avoided);
  });

  test('is passed up, by one request, for one that its holder only checks', async () => {
    const { sim, pool, first, second, wanted, avoided, avoiding } = await setUpTwo();
    pool.noteCheck(new Promise((done) => sim.after(500, () => done(first.release()))));
    const patient = avoiding();
    second.release();
    await sim.run(400);
    expect(patient.resource).toBeUndefined();
    expect(avoiding().resource).toBe(avoided);
    await sim.run(200);
    expect(patient.resource).toBe(wanted);
    expect(sim.opened).toBe(2);
  });

  test('is granted when the check has ended and brought no other', async () => {
    const { sim, pool, second, avoided, avoiding } = await setUpTwo();
    pool.noteCheck(new Promise((done) => sim.after(500, done)));
    second.release();
    const patient = avoiding();
    await sim.run(600);
    expect(patient.resource).toBe(avoided);
  });

  test.each([true, false])(
    'is passed up for one that needs a check (passes: %s)',
    async (passes) => {
      const { sim, first, second, wanted, avoided, avoiding } = await setUpTwo({
        checkAfter: 1000,
      });
      sim.checksPass = passes;
      first.release();
      await sim.run(1500);
      second.release();
      const patient = avoiding();
      await sim.run(50);
      expect(sim.checks).toBe(1);
      expect(patient.resource).toBe(passes ? wanted : avoided);
    },
  );
});

describe('failures', () => {
  test('backs off during an outage, and resumes within the longest pause', async () => {
    const { sim, ask } = setUp(10);
    sim.failure = () => ({ kind: 'passing', refusal });
    const all = ask(10);
    await sim.run(30_000);
    expect(sim.attempts).toBeLessThan(50);
    sim.failure = () => undefined;
    await sim.run(1200);
    expect(holding(all)).not.toContain(false);
  });

  test('tries again at once when told that the cause may have gone', async () => {
    const { sim, pool, ask } = setUp(1, { retryAfter: 60_000 });
    sim.failure = () => ({ kind: 'passing', refusal });
    const [one] = ask(1);
    await sim.run(20_000);
    sim.failure = () => undefined;
    pool.retryNow();
    await sim.run(10);
    expect(one!.resource).toBeDefined();
  });

  test('passes a lasting refusal to every waiter, and lets the next one try at once', async () => {
    const { sim, ask } = setUp(2);
    sim.failure = () => ({ kind: 'lasting', refusal, patience: Infinity });
    const all = ask(10);
    await sim.run(10);
    expect(all.every((one) => one.refusal === refusal)).toBe(true);
    sim.failure = () => undefined;
    const [next] = ask(1);
    await sim.run(10);
    expect(next!.resource).toBeDefined();
  });

  test('lets waiters hope for an open resource for as long as their patience', async () => {
    const { sim, ask } = setUp(5);
    const [holder] = ask(1);
    await sim.run(50);
    sim.failure = () => ({ kind: 'lasting', refusal, patience: 1000 });
    const [lucky, unlucky] = ask(2);
    await sim.run(500);
    holder!.release();
    expect([lucky!.resource?.id, unlucky!.refusal]).toEqual([1, undefined]);
    await sim.run(1700);
    expect(unlucky!.refusal).toBe(refusal);
  });

  test("fails one request's fault alone, with no back-off", async () => {
    const { sim, ask } = setUp(1);
    sim.failure = (one) => (one?.kind === 'bad' ? { kind: 'request', refusal } : undefined);
    const [bad, good] = [...ask(1, 'bad'), ...ask(1)];
    await sim.run(12);
    expect([bad!.refusal, good!.resource?.id]).toEqual([refusal, 1]);
  });

  test('does not spin to keep a minimum that cannot be opened', async () => {
    const { sim, existing } = setUp(5, { minimum: 3 });
    sim.failure = () => ({ kind: 'lasting', refusal, patience: 0 });
    await sim.run(10_000);
    expect(sim.attempts).toBeLessThan(25);
    sim.failure = () => undefined;
    await sim.run(1300);
    expect(existing()).toBe(3);
  });
});
