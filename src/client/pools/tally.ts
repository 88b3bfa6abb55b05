import { Traffic } from '../traffic.js';
import type { PoolsSnapshot } from './snapshot.js';

interface DatabaseTally {
  pools: number;
  dropped: Traffic | undefined;
  readonly errors: Map<string, number>;
}

/** Counts that outlive single pools. A database is listed while it has a pool, which bounds them. */
export class Tally {
  private readonly databases = new Map<string, DatabaseTally>();
  private readonly forgotten = new Traffic();

  poolAdded(database: string): void {
    const tally = this.databases.get(database);
    if (tally) tally.pools++;
    else this.databases.set(database, { pools: 1, dropped: undefined, errors: new Map() });
  }

  poolDropped(database: string, traffic: Traffic): void {
    const tally = this.databases.get(database)!;
    addTraffic((tally.dropped ??= new Traffic()), traffic);
    if (--tally.pools > 0) return;
    addTraffic(this.forgotten, tally.dropped);
    this.databases.delete(database);
  }

  countError(database: string, reason: string): void {
    const errors = this.databases.get(database)?.errors;
    errors?.set(reason, (errors.get(reason) ?? 0) + 1);
  }

  snapshot(): Pick<PoolsSnapshot, 'serverErrors' | 'dropped'> {
    const databases = [...this.databases];
    return {
      serverErrors: databases.flatMap(([database, { errors }]) =>
        [...errors].map(([reason, count]) => ({ database, reason, count })),
      ),
      dropped: [
        { database: undefined, traffic: this.forgotten },
        ...databases.flatMap(([database, { dropped }]) =>
          dropped ? [{ database, traffic: dropped }] : [],
        ),
      ],
    };
  }
}
