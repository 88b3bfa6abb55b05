// The lookup and cache counts that the metrics show.

import type { SourceName } from './sources/source.js';

export type LookupResult = 'found' | 'not_found' | 'unreachable' | 'refused';

export interface LookupCount {
  readonly source: SourceName;
  readonly result: LookupResult;
  count: number;
}

export interface CacheCounts {
  hit: number;
  miss: number;
  stale: number;
}

export interface CredentialCounts {
  readonly lookups: readonly LookupCount[];
  readonly cache: CacheCounts;
}

/** The counts outlive reloads, so that no metric goes back. */
export class CredentialCounters {
  readonly cache: CacheCounts = { hit: 0, miss: 0, stale: 0 };
  private readonly lookups: LookupCount[] = [];

  countLookup(source: SourceName, result: LookupResult): void {
    const row = this.lookups.find((each) => each.source === source && each.result === result);
    if (row) row.count++;
    else this.lookups.push({ source, result, count: 1 });
  }

  snapshot(): CredentialCounts {
    return structuredClone({ lookups: this.lookups, cache: this.cache });
  }
}
