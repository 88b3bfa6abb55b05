// Long work shares the event loop. In each round of the loop, all of it together gets one slice of
// time, and what does not fit waits for a later round, in order. Short work, such as an ordinary
// query, never asks, so it waits for at most one slice and the step that overran it.
import { now } from './clock.js';

const SLICE_MS = 2;

type Queue = 'logins' | 'others';

class Turns {
  /** Thousands of logins may wait at once, so they have a queue of their own, and every other turn. */
  private readonly queues = { logins: new Set<() => void>(), others: new Set<() => void>() };
  private loginsAreNext = false;
  /** When this round's slice ends. Undefined until someone asks. */
  private deadline: number | undefined;

  /** Whether long work must stop now, and `wait`. */
  get over(): boolean {
    if (this.deadline !== undefined) return now() > this.deadline;
    this.beginSlice();
    return false;
  }

  /** Runs the task in its turn, and never from inside this call. It must not throw. */
  wait(task: () => void, queue: Queue = 'others'): void {
    this.queues[queue].add(task);
    if (this.deadline === undefined) this.beginSlice();
  }

  next(queue?: Queue): Promise<void> {
    return new Promise((resolve) => this.wait(resolve, queue));
  }

  /** Other events may come between two items, so these must bear being changed meanwhile. */
  async each<Item>(items: Iterable<Item>, visit: (item: Item) => void): Promise<void> {
    for (const item of items) {
      visit(item);
      if (this.over) await this.next();
    }
  }

  async map<Item, Result>(items: Iterable<Item>, make: (item: Item) => Result): Promise<Result[]> {
    const results: Result[] = [];
    await this.each(items, (item) => results.push(make(item)));
    return results;
  }

  private beginSlice(): void {
    this.deadline = now() + SLICE_MS;
    setImmediate(() => {
      this.deadline = undefined;
      this.serve();
    });
  }

  private serve(): void {
    const { logins, others } = this.queues;
    const queue = others.size === 0 || (this.loginsAreNext && logins.size > 0) ? logins : others;
    const [task] = queue;
    if (!task || this.over) return;
    queue.delete(task);
    this.loginsAreNext = queue === others;
    // A tick that a microtask asks for follows all other microtasks, so the task's promises count too.
    queueMicrotask(() => process.nextTick(() => this.serve()));
    task();
  }
}

export const turns: Turns = new Turns();
