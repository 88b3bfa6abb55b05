import { beforeEach, expect, test, vi } from 'vitest';
import { now } from '../../src/base/clock.js';
import type { Client } from '../../src/clients/client.js';
import { Sweeper } from '../../src/clients/registry.js';

vi.mock('../../src/base/clock.js', () => ({ now: () => Date.now(), eventTime: () => Date.now() }));

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'Date'] });
  return () => vi.useRealTimers();
});

/** Each client notes when it is swept. */
function setUp(...quietFor: (number | undefined)[]) {
  const [sweeper, start] = [new Sweeper(), now()];
  const visits = quietFor.map((): number[] => []);
  const clients = quietFor.map((ms, n) => {
    const quietUntil = ms === undefined ? undefined : start + ms;
    const sweep = (instant: number) => {
      visits[n]!.push(instant - start);
      if (instant >= quietUntil!) sweeper.forget(client);
    };
    const client = { quietUntil, sweep } as Client;
    sweeper.wake(client);
    return client;
  });
  return { sweeper, clients, visits };
}

test('a quiet client is next seen at the first sweep after its deadline', () => {
  const { visits } = setUp(1100, 600, Infinity, undefined);
  vi.advanceTimersByTime(1500);
  expect(visits).toEqual([[250, 1250], [250, 750], [250], [250, 500, 750, 1000, 1250, 1500]]);
});

test('the timer stops with the last deadline, and starts for a client that wakes', () => {
  const { sweeper, clients, visits } = setUp(Infinity, 5000);
  vi.advanceTimersByTime(250);
  sweeper.forget(clients[1]!);
  vi.advanceTimersByTime(750);
  expect(vi.getTimerCount()).toBe(0);
  sweeper.wake(clients[0]!);
  vi.advanceTimersByTime(5000);
  expect(visits).toEqual([[250, 1250], [250]]);
});
