/** Promises that resolve once a test of the pools' state holds. */
export class Conditions {
  private readonly pending = new Map<() => boolean, () => void>();
  private scheduled = false;

  until(holds: () => boolean): Promise<void> {
    if (holds()) return Promise.resolve();
    return new Promise((resolve) => this.pending.set(holds, resolve));
  }

  /** Tests them once the present event has had all its effects. */
  review(): void {
    if (this.scheduled || this.pending.size === 0) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      for (const [holds, resolve] of this.pending) {
        if (!holds()) continue;
        this.pending.delete(holds);
        resolve();
      }
    });
  }
}
