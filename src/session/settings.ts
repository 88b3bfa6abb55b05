import { LRUCache } from 'lru-cache';
import type { ByteString } from '../base/bytes.js';
import type { Shared } from '../base/memory.js';

/** What a set takes, and each of its entries, besides their text. */
const SET_BYTES = 320;
const ENTRY_BYTES = 96;

const shared = new LRUCache<string, Settings>({
  max: 1000,
  maxSize: 8 << 20,
  sizeCalculation: (settings) => settings.key.length + 1,
});

/** Names and values that never change. Equal sets are mostly one object, so comparing is cheap. */
export class Settings implements Shared {
  static readonly NONE: Settings = Settings.of([]);

  holders = 0;

  private constructor(
    readonly values: ReadonlyMap<ByteString, ByteString>,
    /** Equal for equal sets, whatever their order. */
    readonly key: string,
  ) {}

  /** A later entry replaces an earlier one of its name. */
  static of(entries: Iterable<readonly [ByteString, ByteString]>): Settings {
    const values = new Map(entries);
    const key = [...values]
      .map(([name, value]) => `${name}\0${value}`)
      .sort()
      .join('\0');
    let settings = shared.get(key);
    if (!settings) shared.set(key, (settings = new Settings(values, key)));
    return settings;
  }

  /** The text is held twice: in the values and in the key. */
  get bytes(): number {
    return SET_BYTES + this.values.size * ENTRY_BYTES + 2 * this.key.length;
  }

  get(name: ByteString): ByteString | undefined {
    return this.values.get(name);
  }

  equals(other: Settings): boolean {
    return this === other || this.key === other.key;
  }

  with(entries: Iterable<readonly [ByteString, ByteString]>): Settings {
    return Settings.of([...this.values, ...entries]);
  }

  filter(keep: (name: ByteString) => boolean): Settings {
    return Settings.of([...this.values].filter(([name]) => keep(name)));
  }
}
