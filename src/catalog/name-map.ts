// What running a piece of a database's code may do (`Behavior`), and the map from each name to that.
// `NameMap.resolve` adds to a text's own findings what its names lead to. `closure.ts` builds the map.

import type { ByteString } from '../base/bytes.js';
import type { ScanResult } from '../session/scan.js';
import { StateFlag, type Effect, type Findings } from '../sql/findings.js';
import { ANY_STATEMENT, Use, useOf, type Mention } from '../sql/mentions.js';
import type { Builtins } from './builtins.js';

/** Code that may do more than this counts as unreadable, and keeps only its first effects. */
export const MAX_BEHAVIOR_EFFECTS = 200;

export interface Behavior {
  readonly flags: number;
  /** All are nested: they may happen, and no command tag confirms them. */
  readonly effects: readonly Effect[];
  readonly writes: boolean;
  /** Equal for equal behaviors. */
  readonly key: string;
}

type Parts = Pick<Findings, 'flags' | 'effects' | 'writes'>;

/** Keeps one object for each behavior. Thousands of names share a few, so most unions are known. */
export class Behaviors {
  readonly harmless: Behavior;
  readonly writing: Behavior;
  readonly unreadable: Behavior;
  readonly defining: Behavior;
  private readonly byKey = new Map<string, Behavior>();
  private readonly unions = new Map<Behavior, Map<Behavior, Behavior>>();

  constructor() {
    this.harmless = this.of({ flags: 0, effects: [], writes: false });
    this.writing = this.of({ flags: 0, effects: [], writes: true });
    this.unreadable = this.of({ flags: StateFlag.Opaque, effects: [], writes: true });
    const definition = { kind: 'definition', statement: 0, nested: true } as const;
    this.defining = this.of({ ...this.unreadable, effects: [definition] });
  }

  of(parts: Parts): Behavior {
    const distinct = new Map<string, Effect>();
    let { flags } = parts;
    for (const found of parts.effects) {
      // A channel's bytes are in the server's encoding, not the client's. The probe finds the channel anyway.
      if ('channel' in found && /[\x80-\xff]/.test(found.channel ?? '')) continue;
      // What `EXECUTE 'EXECUTE p'` runs is up to the client that has prepared `p`.
      if (found.kind === 'execute') flags |= StateFlag.Opaque;
      const effect = { ...found, statement: 0, nested: true };
      const text = JSON.stringify(effect);
      if (distinct.has(text)) continue;
      if (distinct.size < MAX_BEHAVIOR_EFFECTS) distinct.set(text, effect);
      else flags |= StateFlag.Opaque;
    }
    const writes = parts.writes || (flags & StateFlag.Opaque) !== 0;
    const key = `${flags} ${writes} ${[...distinct.keys()].join()}`;
    let behavior = this.byKey.get(key);
    if (!behavior)
      this.byKey.set(key, (behavior = { flags, effects: [...distinct.values()], writes, key }));
    return behavior;
  }

  /** Returns `first` itself if `second` adds nothing. */
  union(first: Behavior, second: Behavior): Behavior {
    if (first === second || second === this.harmless) return first;
    let known = this.unions.get(first);
    if (!known) this.unions.set(first, (known = new Map<Behavior, Behavior>()));
    let union = known.get(second);
    if (!union) known.set(second, (union = this.of(together(first, second))));
    return union;
  }
}

function together(first: Parts, second: Parts): Parts {
  return {
    flags: first.flags | second.flags,
    effects: second.effects.length === 0 ? first.effects : [...first.effects, ...second.effects],
    writes: first.writes || second.writes,
  };
}

/**
 * Remembers a value for a scan result and a map. Databases that run the same texts share the results, so
 * only the latest map's value is kept, and the memory does not grow with the number of databases.
 */
export class ScanMemo<Value> {
  private readonly entries = new WeakMap<ScanResult, { mapId: number; value: Value }>();

  get(scan: ScanResult, map: NameMap): Value | undefined {
    const entry = this.entries.get(scan);
    return entry?.mapId === map.id ? entry.value : undefined;
  }

  set(scan: ScanResult, map: NameMap, value: Value): Value {
    this.entries.set(scan, { mapId: map.id, value });
    return value;
  }
}

const resolved = new ScanMemo<ScanResult>();
/** A result with more is not remembered, since no budget counts what a memo holds. */
const MAX_REMEMBERED_EFFECTS = 8;

const isCall = (mention: Mention): boolean => useOf(mention) === Use.Call;

let lastMapId = 0;

/** What each name of one database may do, with all that it leads to. It never changes. */
export class NameMap {
  readonly id: number = ++lastMapId;
  private readonly everyStatement: Behavior | undefined;

  constructor(
    private readonly builtins: Builtins,
    /** Every routine, harmless or not, so that a new one shows by its absence. */
    private readonly routines: ReadonlyMap<Mention, Behavior>,
    /** The other names, as far as they lead to anything. In most databases there are none. */
    private readonly others: ReadonlyMap<Mention, Behavior>,
    /** The `Hazard` bits of the database's own names that have any. */
    private readonly hazards: ReadonlyMap<Mention, number>,
    /** The custom settings that the database's code mentions. */
    readonly settingNames: readonly ByteString[],
  ) {
    this.everyStatement = others.get(ANY_STATEMENT);
  }

  get size(): number {
    return this.routines.size + this.others.size + this.settingNames.length;
  }

  /** Like `size`, with the names that have only a hazard. */
  get entries(): number {
    return this.size + this.hazards.size;
  }

  hazardsOf(mentions: readonly Mention[]): number {
    const { hazards, builtins } = this;
    if (mentions.length === 0) return 0;
    let found = hazards.get(ANY_STATEMENT) ?? 0;
    for (const mention of mentions)
      found |= (hazards.get(mention) ?? 0) | (builtins.hazards.get(mention) ?? 0);
    return found;
  }

  behaviorOf(mention: Mention): Behavior | undefined {
    return (isCall(mention) ? this.routines : this.others).get(mention);
  }

  /** False for the call of a routine that did not exist when the catalog was read. */
  knows(mention: Mention): boolean {
    return !isCall(mention) || this.builtins.calls.has(mention) || this.routines.has(mention);
  }

  /** Adds what the names of a text lead to. A text that reaches nothing comes back as it is. */
  resolve(found: ScanResult): ScanResult {
    if (this.others.size === 0 && !found.mentions.some(isCall)) return found;
    const known = resolved.get(found, this);
    if (known) return known;
    let scan = add(found, this.everyStatement);
    for (const mention of found.mentions) {
      scan = add(scan, this.behaviorOf(mention));
      if (!scan.writes && this.builtins.calls.get(mention)) scan = { ...scan, writes: true };
    }
    return scan.effects.length > MAX_REMEMBERED_EFFECTS ? scan : resolved.set(found, this, scan);
  }

  /** Whether some name may now touch the session in a way that `older` did not know of. */
  addsTo(older: NameMap): boolean {
    for (const names of [this.routines, this.others]) {
      for (const [mention, { flags, key }] of names) {
        if (flags !== 0 && older.behaviorOf(mention)?.key !== key) return true;
      }
    }
    return false;
  }
}

function add(scan: ScanResult, behavior: Behavior | undefined): ScanResult {
  if (!behavior || (behavior.flags === 0 && (scan.writes || !behavior.writes))) return scan;
  // Which statement reaches the code is not known. A RESET is given to the last one, so that a startup
  // value is put back only after the RESET has run.
  const statement = Math.max(scan.statements - 1, 0);
  const effects =
    statement === 0
      ? behavior.effects
      : behavior.effects.map((effect) =>
          effect.kind === 'reset' ? { ...effect, statement } : effect,
        );
  return { ...scan, ...together(scan, { ...behavior, effects }) };
}
