// A long unnamed statement in the memory budget. Its text is kept so that it can follow its client
// to another server, which few clients need once it has run.
import { type Forgettable, memory, type MemoryUse } from '../base/memory.js';

/** A shorter one is part of what any client costs, and is never forgotten. */
export const LONG_UNNAMED_BYTES = 4 << 10;

export class KeptUnnamed implements Forgettable {
  /** A Bind has been sent for it. */
  ran = false;
  private use: MemoryUse = 'input';

  constructor(
    private bytes: number,
    readonly forget: () => void,
  ) {
    memory.count(this.use, bytes);
  }

  /** A statement is not forgotten in the middle of a transaction that uses it. */
  run(): void {
    this.ran = true;
    this.move('input', this.bytes);
  }

  /** Takes its size at the end of a transaction. False if it is yet to run, and there is no room. */
  putAway(bytes: number): boolean {
    if (this.use !== 'input') return true;
    if (!this.ran && !memory.mayKeep(0, bytes)) return false;
    this.move(this.ran ? 'forgettable' : 'statements', bytes);
    return true;
  }

  release(): void {
    this.move('input', 0);
  }

  private move(use: MemoryUse, bytes: number): void {
    const before = { use: this.use, bytes: this.bytes };
    memory.forgettable.delete(this);
    memory.count(before.use, -before.bytes);
    this.use = use;
    this.bytes = bytes;
    if (use === 'forgettable') memory.forgettable.add(this);
    memory.count(use, bytes);
  }
}
