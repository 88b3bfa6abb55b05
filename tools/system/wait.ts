import { setTimeout as sleep } from 'node:timers/promises';

export interface WaitOptions {
  readonly timeout?: number;
  /** Completes "timed out waiting for ...". The default is the probe's source. */
  readonly what?: string;
}

type Truthy<T> = Exclude<T, false | null | undefined | 0 | ''>;

/** Polls until the probe returns something truthy. An error from the probe ends the wait. */
export async function waitFor<T>(
  probe: () => T | Promise<T>,
  { timeout = 30_000, what = probe.toString() }: WaitOptions = {},
): Promise<Truthy<T>> {
  const deadline = performance.now() + timeout;
  for (let pause = 5; ; pause = Math.min(pause * 1.5, 100)) {
    const value = await probe();
    if (value) return value as Truthy<T>;
    if (performance.now() > deadline) throw new Error(`timed out waiting for ${what}`);
    await sleep(pause);
  }
}
