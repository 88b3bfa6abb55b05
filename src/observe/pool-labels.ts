// The `database` and `user` labels of the metrics and the status page. Their number is bounded.

import { OTHER, type PoolKey } from '../pools/stats.js';
import { poolId } from './snapshot.js';

export type Labels = Readonly<Record<string, string | number>>;

export const MAX_LABELLED_DATABASES = 1000;
export const MAX_LABELLED_POOLS = 5000;

export interface Labelling {
  database(database: string): Labels;
  pool(pool: PoolKey): Labels;
}

/** For `http.pool_labels: false`. */
export const NO_POOL_LABELS: Labelling = { database: () => ({}), pool: () => ({}) };

/** The first names get series of their own, and keep them so that no count moves elsewhere. */
export class PoolLabels implements Labelling {
  private readonly databases = new Set<string>();
  private readonly pools = new Set<string>();

  database(database: string): Labels {
    return { database: admit(this.databases, database, MAX_LABELLED_DATABASES) ? database : OTHER };
  }

  pool(pool: PoolKey): Labels {
    if (!admit(this.databases, pool.database, MAX_LABELLED_DATABASES)) {
      return { database: OTHER, user: OTHER };
    }
    const known = admit(this.pools, poolId(pool), MAX_LABELLED_POOLS);
    return { database: pool.database, user: known ? pool.user : OTHER };
  }
}

function admit(names: Set<string>, name: string, limit: number): boolean {
  if (names.size < limit) names.add(name);
  return names.has(name);
}
