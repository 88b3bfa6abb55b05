import { MAX_LEDGER_ENTRIES, OTHER } from '../traffic-ledger.js';
import type { ServerErrorCount } from './snapshot.js';

/** Errors by database and reason. They outlive their pools, so that no counter goes back. */
export class ErrorCounts {
  private readonly databases = new Map<string, Map<string, number>>();

  count(database: string, reason: string): void {
    const fits = this.databases.size < MAX_LEDGER_ENTRIES || this.databases.has(database);
    const name = fits ? database : OTHER;
    const reasons = this.databases.get(name) ?? new Map<string, number>();
    this.databases.set(name, reasons.set(reason, (reasons.get(reason) ?? 0) + 1));
  }

  entries(): ServerErrorCount[] {
    return [...this.databases].flatMap(([database, reasons]) =>
      [...reasons].map(([reason, count]) => ({ database, reason, count })),
    );
  }
}
