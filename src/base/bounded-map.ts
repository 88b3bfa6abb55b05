import { LRUCache } from 'lru-cache';

/** Forgets the least recently used. Bounded by size, because `max` would allocate every slot at once. */
export function boundedMap<Value extends NonNullable<unknown>>(
  entries: number,
): LRUCache<string, Value> {
  return new LRUCache({ maxSize: entries, sizeCalculation: () => 1 });
}
