// Builds a database's `NameMap` from the rows of `queries.ts`.
//
// Each name, in each of its uses, is a node. A node has a behavior of its own, from the code that
// belongs to it, and edges to the names that this code mentions. `close` then spreads behaviors back
// along the edges, and hazards likewise. Names are bare: schemas and overloads of one name are one node.

import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { SettingNames } from '../session/setting-names.js';
import { identifier, type TextRow } from '../session/sql.js';
import { Hazard, isCustom, StateFlag, type Findings } from '../sql/findings.js';
import { hashOf } from '../sql/keywords.js';
import {
  ANY_DDL,
  ANY_PARAMETER_TYPE,
  ANY_STATEMENT,
  anyNonAscii,
  mentionOf,
  Use,
  useOf,
  type Mention,
} from '../sql/mentions.js';
import { isStateful, UNQUALIFIED } from '../sql/names.js';
import { callOf, holdsDefinition, scanBody, treeToSql } from './bodies.js';
import type { Builtins } from './builtins.js';
import { Behaviors, NameMap, type Behavior } from './name-map.js';
import { hazardsOfC, READS_START_TIME } from './pure.js';
import { Unnamed } from './queries.js';

/** References from one name to another. A catalog with more counts as unreadable. */
export const MAX_EDGES = 2_000_000;

/** With more names that have a hazard, such as sequences, every statement counts as having them all. */
export const MAX_HAZARDS = 250_000;

export function tooLarge(): PgError {
  return new PgError('54000', 'the catalog is larger than scrampool reads');
}

const UNNAMED: Readonly<Record<string, Mention>> = {
  [Unnamed.Statement]: ANY_STATEMENT,
  [Unnamed.Ddl]: ANY_DDL,
  [Unnamed.Parameter]: ANY_PARAMETER_TYPE,
};

/** Libraries whose volatile functions leave the session alone. The scanner knows pg_trgm's `set_limit`. */
const HARMLESS_LIBRARY =
  /^(\$libdir\/)?(pgcrypto|uuid-ossp|pg_trgm|citext|hstore|ltree|unaccent|fuzzystrmatch|moddatetime|insert_username|pg_stat_statements|vector|postgis-[\d.]+)$/;
const TEXT_OID = '25';
const SETS = StateFlag.Setting | StateFlag.Reset;

export interface ClosureOptions {
  readonly builtins: Builtins;
  readonly statefulFunctions: readonly string[];
  readonly serverIsUtf8: boolean;
}

export class Closure {
  private readonly behaviors = new Behaviors();
  private readonly nodes = new Map<Mention, Behavior>();
  /** The `Hazard` bits of the nodes that have any. */
  private readonly hazards = new Map<Mention, number>();
  private readonly settingNames = new SettingNames();
  /** The edges into each node, as linked lists in three flat structures. */
  private readonly lastEdge = new Map<Mention, number>();
  private readonly sources: Mention[] = [];
  private readonly earlierEdges: number[] = [];

  constructor(private readonly options: ClosureOptions) {
    // A rule of this view calls `set_config`, for an UPDATE through a view of the user's too.
    this.give(mentionOf('pg_settings', Use.Write), this.behaviors.unreadable);
  }

  add(row: TextRow): void {
    const [kind, first, second, third, fourth] = row;
    if (kind === 'routine') return this.addRoutine(row);
    if (kind === 'relation') return this.addRelation(first!, Number(second));
    const node = UNNAMED[first!] ?? this.node(Number(first), second ?? '');
    if (kind === 'edge') this.addReference(node, Number(third), fourth!);
    else if (kind === 'call') this.addCode(node, this.scan(callOf(third ?? '')));
    else if (typeof third !== 'string') this.give(node, this.behaviors.unreadable);
    else this.addTree(node, third);
  }

  /** Yields now and then, so that its caller can let other work run. */
  *close(): Generator<void, NameMap> {
    const { nodes, hazards, behaviors } = this;
    const changed = new Set(hazards.keys());
    for (const [node, behavior] of nodes) if (behavior !== behaviors.harmless) changed.add(node);
    for (const node of changed) {
      changed.delete(node);
      const behavior = nodes.get(node) ?? behaviors.harmless;
      const hazard = hazards.get(node) ?? 0;
      for (let edge = this.lastEdge.get(node) ?? -1; edge >= 0; edge = this.earlierEdges[edge]!) {
        const source = this.sources[edge]!;
        const before = nodes.get(source);
        if (behavior !== behaviors.harmless) this.give(source, behavior);
        if (this.giveHazards(source, hazard) || nodes.get(source) !== before) changed.add(source);
        yield;
      }
    }
    const routines = new Map<Mention, Behavior>();
    const others = new Map<Mention, Behavior>();
    for (const [node, behavior] of nodes) {
      const use = useOf(node);
      if (use === Use.Call) routines.set(node, behavior);
      else if (behavior.flags !== 0 || (behavior.writes && use !== Use.Write))
        others.set(node, behavior);
      yield;
    }
    if (hazards.size > MAX_HAZARDS) {
      let all = 0;
      for (const hazard of hazards.values()) all |= hazard;
      hazards.clear();
      hazards.set(ANY_STATEMENT, all);
    }
    return new NameMap(this.options.builtins, routines, others, hazards, [...this.settingNames]);
  }

  private addRelation(name: ByteString, hazard: number): void {
    const node = this.node(Use.Name, name);
    this.giveHazards(node, hazard);
    // Reading a foreign table may run anything on its server.
    if (hazard === Hazard.ForeignTable) this.give(node, this.behaviors.writing);
  }

  private addRoutine(row: TextRow): void {
    const [, name, language, body, library, volatility, types, clauses, traits] = row;
    const { behaviors } = this;
    const node = this.node(Use.Call, name!);
    this.give(node, behaviors.harmless);
    if (traits?.includes('f')) this.link(this.node(Use.Field, name!), node);
    for (const setting of clauses?.split(' ').filter(isCustom) ?? [])
      this.addCode(node, this.scan(`SET LOCAL ${identifier(setting)} = ''`));

    if (language === 'c') {
      // C cannot be read, so its label has to do. A stable function may still run SQL that it is given.
      const isPure =
        volatility === 'i' || (volatility === 's' && !types?.split(' ').includes(TEXT_OID));
      if (!isPure && !HARMLESS_LIBRARY.test(library ?? '')) this.give(node, behaviors.unreadable);
      this.giveHazards(node, hazardsOfC(library ?? '', name!, volatility === 'v'));
    } else if (language === 'internal') {
      this.addCode(node, this.scan(body ? callOf(body) : ''));
    } else if (typeof body === 'string' && (language === 'sql' || language === 'plpgsql')) {
      if (READS_START_TIME.test(body)) this.giveHazards(node, Hazard.StartTime);
      // The caller's `standard_conforming_strings` decides whether 'a\' ends there.
      for (const standard of body.includes("\\'") ? [true, false] : [true]) {
        const found = scanBody(body, language, this.options.statefulFunctions, standard);
        if (!standard && found.flags & StateFlag.Untraceable) continue;
        this.addCode(node, found);
        if (found.flags & SETS && traits?.includes('d')) this.mark(node, StateFlag.Procedure);
        if (found.flags & StateFlag.Opaque) this.searchUnreadable(node, body);
      }
    } else {
      this.give(node, behaviors.unreadable);
      this.searchUnreadable(node, body ?? '');
    }
  }

  /** Takes hints from the SQL that a body may put together and run. */
  private searchUnreadable(node: Mention, body: ByteString): void {
    this.settingNames.findIn(body);
    if (holdsDefinition(body)) this.give(node, this.behaviors.defining);
  }

  private addTree(node: Mention, tree: ByteString): void {
    const { stateful, writing } = this.options.builtins;
    const sql = treeToSql(tree, (oid) => stateful.get(oid) ?? writing.get(oid));
    this.addCode(node, this.scan(sql));
  }

  private addReference(node: Mention, use: number, name: ByteString): void {
    this.link(node, mentionOf(name, use));
    if (use === Use.Write) this.link(node, mentionOf(name, Use.Name));
    if (use === Use.Call && isStateful(this.options.statefulFunctions, UNQUALIFIED, hashOf(name)))
      this.mark(node, StateFlag.StatefulFunction);
  }

  private addCode(node: Mention, found: Findings): void {
    this.give(node, this.behaviors.of(found));
    this.giveHazards(node, found.hazards);
    this.settingNames.addNamedIn(found.effects);
    for (const mention of found.mentions) this.link(node, mention);
  }

  private scan(sql: ByteString): Findings {
    return scanBody(sql, 'sql', this.options.statefulFunctions);
  }

  private node(use: number, name: ByteString): Mention {
    const node = mentionOf(name, use);
    if (/[\x80-\xff]/.test(name)) {
      this.link(anyNonAscii(false, use), node);
      if (!this.options.serverIsUtf8) this.link(anyNonAscii(true, use), node);
    }
    return node;
  }

  private mark(node: Mention, flags: number): void {
    this.give(node, this.behaviors.of({ flags, effects: [], writes: false }));
  }

  private give(node: Mention, behavior: Behavior): void {
    const own = this.nodes.get(node);
    this.nodes.set(node, own ? this.behaviors.union(own, behavior) : behavior);
  }

  /** Returns whether any is new. A text that writes is no read, so what a write reaches is not kept. */
  private giveHazards(node: Mention, hazards: number): boolean {
    if (hazards === 0 || useOf(node) === Use.Write) return false;
    const own = this.hazards.get(node) ?? 0;
    this.hazards.set(node, own | hazards);
    return (hazards & ~own) !== 0;
  }

  private link(source: Mention, target: Mention): void {
    this.giveHazards(source, this.options.builtins.hazards.get(target) ?? 0);
    const writes = useOf(target) === Use.Write || this.options.builtins.calls.get(target);
    if (writes && useOf(source) !== Use.Write) this.give(source, this.behaviors.writing);
    if (this.sources.length === MAX_EDGES) throw tooLarge();
    this.earlierEdges.push(this.lastEdge.get(target) ?? -1);
    this.lastEdge.set(target, this.sources.push(source) - 1);
  }
}
