import type { ResolvedDatabase } from '../../config/model.js';

/** What PAUSE, RESUME, DISABLE and ENABLE have said, over the configuration's `paused`. */
export class Gates {
  readonly disabled = new Set<string>();
  allPaused = false;
  private readonly overrides = new Map<string, boolean>();

  get names(): string[] {
    return [...this.disabled, ...this.overrides.keys()];
  }

  isPaused({ name, entry, paused }: ResolvedDatabase): boolean {
    return this.overrides.get(name) ?? (this.allPaused || (this.overrides.get(entry) ?? paused));
  }

  pause(name: string): void {
    this.overrides.set(name, true);
  }

  resume(database: ResolvedDatabase): void {
    this.overrides.delete(database.name);
    if (this.isPaused(database)) this.overrides.set(database.name, false);
  }

  pauseAll(): void {
    this.allPaused = true;
    for (const [name, paused] of this.overrides) if (!paused) this.overrides.delete(name);
  }

  resumeAll(entries: readonly ResolvedDatabase[]): void {
    this.allPaused = false;
    this.overrides.clear();
    for (const entry of entries) this.resume(entry);
  }

  /** A RESUME of what the file pauses holds until the file stops pausing it. */
  reconfigure(resolve: (name: string) => ResolvedDatabase | undefined): void {
    for (const [name, paused] of this.overrides) {
      const database = resolve(name);
      if (!database || (!paused && !database.paused && !this.allPaused)) {
        this.overrides.delete(name);
      }
    }
    for (const name of this.disabled) if (!resolve(name)) this.disabled.delete(name);
  }
}
