// Keeps one `Catalog` for each database that has a pool, and bounds the memory of their maps together.

import { LRUCache } from 'lru-cache';
import type { Logger } from '../base/log.js';
import { Catalog } from './catalog.js';

/** The names in the maps of all databases together. Past it, the map that was read longest ago goes. */
export const MAX_ALL_NAMES = 750_000;

/** One database, as one set of pools reaches it. */
export interface CatalogAddress {
  /** The same for a primary and its standbys. */
  readonly hostsId: string;
  readonly dbname: string;
  /** Which of those hosts are used. A standby's catalog lags, so it is not mixed with the primary's. */
  readonly target: string;
  readonly statefulFunctions: readonly string[];
}

/** A catalog is kept until each of its holds is released. */
export interface CatalogHold {
  readonly catalog: Catalog;
  release(): void;
}

interface Entry {
  readonly address: CatalogAddress;
  readonly catalog: Catalog;
  users: number;
}

/** The catalogs of a process. All pools of one database share one, whatever their role. */
export class Catalogs {
  private readonly entries = new Map<string, Entry>();
  private readonly maps = new LRUCache<Catalog, Catalog>({
    maxSize: MAX_ALL_NAMES,
    sizeCalculation: ({ map }) => (map?.entries ?? 0) + 1,
    dispose: (catalog, _, reason) => reason === 'evict' && catalog.forget(),
  });

  constructor(private readonly log: Logger) {}

  hold(address: CatalogAddress): CatalogHold {
    const key = JSON.stringify(address);
    const entry = this.entries.get(key) ?? this.create(key, address);
    entry.users++;
    const release = (): void => {
      if (--entry.users > 0) return;
      this.entries.delete(key);
      this.maps.delete(entry.catalog);
    };
    return { catalog: entry.catalog, release };
  }

  invalidate(hostsId: string, dbname: string, except?: Catalog): void {
    for (const { address, catalog } of this.entries.values()) {
      if (address.hostsId === hostsId && address.dbname === dbname && catalog !== except)
        catalog.invalidate();
    }
  }

  private create(key: string, address: CatalogAddress): Entry {
    const log = this.log.child({ dbname: address.dbname });
    const catalog = new Catalog(address.statefulFunctions, log, (read) => {
      this.maps.delete(read);
      if (this.entries.get(key)?.catalog === read) this.maps.set(read, read);
    });
    const entry = { address, catalog, users: 0 };
    this.entries.set(key, entry);
    return entry;
  }
}
