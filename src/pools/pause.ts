import { PgError } from '../base/errors.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { resolveDatabase, resolveEntries } from '../config/resolve.js';
import { knownDatabase } from './target.js';

/** A PAUSE or DISABLE that is in force. No database means all of them. */
export interface Hold {
  readonly database: string | undefined;
  readonly hold: 'paused' | 'disabled';
}

export interface PauseState {
  allPaused: boolean;
  /** By the name of a database, or of an entry that RESUME has set free. */
  readonly paused: Map<string, boolean>;
  readonly disabled: Set<string>;
}

/**
 * What PAUSE, RESUME, DISABLE and ENABLE have said, over the configuration's `paused`. As in
 * PgBouncer, the pause of all and the pause of one database are independent: each takes its own RESUME.
 */
export class PauseStates {
  constructor(
    private config: Config,
    readonly state: PauseState = { allPaused: false, paused: new Map(), disabled: new Set() },
  ) {}

  /** `inUse` names the databases with a pool, which a pause of their pattern or of all reaches too. */
  holds(inUse: readonly string[]): Hold[] {
    const { config, state } = this;
    const entries = new Map(resolveEntries(config).map((entry) => [entry.name, entry]));
    const names = new Set([...entries.keys(), ...state.disabled, ...state.paused.keys(), ...inUse]);
    const holds: Hold[] = state.allPaused ? [{ database: undefined, hold: 'paused' }] : [];
    for (const name of names) {
      const database = entries.get(name) ?? resolveDatabase(config, name);
      if (database && this.isPaused(database)) holds.push({ database: name, hold: 'paused' });
      if (this.isDisabled(name)) holds.push({ database: name, hold: 'disabled' });
    }
    return holds;
  }

  requireKnown(name: string | undefined): void {
    if (name !== undefined) knownDatabase(this.config, name);
  }

  isPaused(database: ResolvedDatabase): boolean {
    return this.state.allPaused || this.hasOwnPause(database);
  }

  isDisabled(name: string): boolean {
    return this.state.disabled.has(name);
  }

  pause(name: string | undefined): void {
    const { state } = this;
    if (name === undefined) state.allPaused = true;
    else state.paused.set(knownDatabase(this.config, name).name, true);
  }

  /** Throws if it would change nothing while clients stay paused, which must not pass for success. */
  resume(name: string | undefined): void {
    if (name !== undefined) return this.resumeOne(knownDatabase(this.config, name));
    const { state } = this;
    if (state.allPaused) {
      state.allPaused = false;
      return;
    }
    const configured = resolveEntries(this.config).filter(
      (entry) => entry.paused && !state.paused.has(entry.name),
    );
    for (const entry of configured) this.open(entry);
    const named = [...state.paused].find(([, isPaused]) => isPaused)?.[0];
    if (named === undefined || configured.length > 0) return;
    throw new PgError('55000', `the proxy as a whole is not paused, but database "${named}" is`, {
      hint: 'Give its name to RESUME.',
    });
  }

  disable(name: string): void {
    this.state.disabled.add(knownDatabase(this.config, name).name);
  }

  enable(name: string): void {
    this.state.disabled.delete(knownDatabase(this.config, name).name);
  }

  /** A RESUME of what the file pauses holds until the file stops pausing it. */
  reconfigure(config: Config): void {
    const { paused, disabled } = this.state;
    this.config = config;
    for (const [name, isPaused] of paused) {
      const database = resolveDatabase(config, name);
      if (!database || !(isPaused || database.paused)) paused.delete(name);
    }
    for (const name of disabled) if (!resolveDatabase(config, name)) disabled.delete(name);
  }

  private hasOwnPause({ name, entry, paused: configured }: ResolvedDatabase): boolean {
    const { paused } = this.state;
    return paused.get(name) ?? paused.get(entry) ?? configured;
  }

  private resumeOne(database: ResolvedDatabase): void {
    if (this.state.allPaused && !this.hasOwnPause(database)) {
      throw new PgError('55000', `database "${database.name}" is paused only with all the others`, {
        hint: 'Use RESUME without a name.',
      });
    }
    this.open(database);
  }

  private open(database: ResolvedDatabase): void {
    this.state.paused.delete(database.name);
    if (this.hasOwnPause(database)) this.state.paused.set(database.name, false);
  }
}
