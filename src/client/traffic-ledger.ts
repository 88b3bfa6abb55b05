import { Traffic } from './traffic.js';

/** How many pairs of database and role are counted apart during the life of a process. */
export const MAX_LEDGER_ENTRIES = 10_000;
/** The name under which all later ones are counted together. */
export const OTHER = '(other)';

export interface LedgerEntry {
  readonly database: string;
  readonly user: string;
  readonly traffic: Traffic;
}

/** Keeps each pool's counts beyond the pool's life, so that no counter ever goes back. */
export class TrafficLedger {
  private readonly byName = new Map<string, LedgerEntry>();

  of(database: string, user: string): Traffic {
    const fits = this.byName.size < MAX_LEDGER_ENTRIES || this.byName.has(`${database}\0${user}`);
    return (fits ? this.entry(database, user) : this.entry(OTHER, OTHER)).traffic;
  }

  entries(): LedgerEntry[] {
    return [...this.byName.values()];
  }

  private entry(database: string, user: string): LedgerEntry {
    const name = `${database}\0${user}`;
    let entry = this.byName.get(name);
    if (!entry) this.byName.set(name, (entry = { database, user, traffic: new Traffic() }));
    return entry;
  }
}
