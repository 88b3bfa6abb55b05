import type { LookupJob } from './lookup-queue.js';

interface Waiter<T> {
  resolve(value: T): void;
  reject(error: unknown): void;
}

/**
 * One lookup and the logins that wait for it. When they all leave, it is dropped if still queued.
 * Once started it runs to its end: stopping it would cost a connection to the source.
 */
export class Flight<T> implements LookupJob {
  private readonly waiters = new Set<Waiter<T>>();
  private abandoned = false;

  constructor(
    private readonly work: () => Promise<T>,
    private readonly ended: () => void,
  ) {}

  /** Resolves with undefined when `patienceMs` runs out first; the lookup then goes on. */
  join(signal: AbortSignal, patienceMs?: number): Promise<T | undefined> {
    this.abandoned = false;
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.waiters.delete(waiter);
        signal.removeEventListener('abort', abort);
        clearTimeout(timer);
      };
      const waiter: Waiter<T | undefined> = {
        resolve: (value) => {
          leave();
          resolve(value);
        },
        reject: (error: Error) => {
          leave();
          reject(error);
        },
      };
      const abort = (): void => {
        waiter.reject(signal.reason);
        this.abandoned = this.waiters.size === 0;
      };
      const timer = patienceMs
        ? setTimeout(() => waiter.resolve(undefined), patienceMs)
        : undefined;
      signal.addEventListener('abort', abort);
      this.waiters.add(waiter);
    });
  }

  isWanted(): boolean {
    return !this.abandoned;
  }

  async run(): Promise<void> {
    try {
      const value = await this.work();
      for (const waiter of this.waiters) waiter.resolve(value);
    } catch (error) {
      for (const waiter of this.waiters) waiter.reject(error);
    }
    this.ended();
  }

  drop(): void {
    this.ended();
  }
}
