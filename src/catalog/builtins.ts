// The functions and views that come with PostgreSQL. They are the same in every database of one version.

import type { ByteString } from '../base/bytes.js';
import { FIRST_USER_OID } from '../protocol/codes.js';
import type { TextRow } from '../session/sql.js';
import { mentionOf, Use, type Mention } from '../sql/mentions.js';
import { callOf, scanBody } from './bodies.js';
import { hazardsOfBuiltin, hazardsOfSystemView } from './pure.js';

/** Columns: kind, name; and of a function its OID, its volatility and its traits. */
export const BUILTINS_SQL = `SELECT 'function', proname::text, oid::text, provolatile::text,
    concat(CASE WHEN provolatile = 'i' OR provolatile = 's' AND oid IN (
        SELECT oprcode::oid FROM pg_operator WHERE oid < ${FIRST_USER_OID}
        UNION SELECT castfunc FROM pg_cast WHERE oid < ${FIRST_USER_OID}) THEN 'p' END,
      CASE WHEN pronargs > 0 AND pronargs - pronargdefaults <= 1
        AND proargtypes[0] <> 'internal'::regtype THEN 'f' END)
  FROM pg_proc WHERE oid < ${FIRST_USER_OID}
  UNION ALL SELECT 'view', relname::text, NULL, NULL, NULL FROM pg_class
  WHERE oid < ${FIRST_USER_OID} AND relkind = 'v' AND relnamespace = 'pg_catalog'::regnamespace`;

/** In the last column: a plain computation, and a function that can be called as `value.name`. */
const Trait = { Plain: 'p', Field: 'f' } as const;

/** Labelled volatile, though they change nothing that another statement could see. */
const READS_ONLY =
  /^(random(_normal)?|gen_random_uuid|uuidv\d|clock_timestamp|timeofday|currval|lastval|set_config|setseed|current_query|pg_sleep.*|pg_.*_size|pg_stat_get_.*|pg_is_in_recovery|pg_lock_status|pg_blocking_pids)$/;
/** Labelled stable, though they assign a transaction id. */
const WRITES = /^(txid_current|pg_current_xact_id)$/;

/** A parenthesis behind these is syntax. Other such words are learnt, at the price of one check. */
const SYNTAX = `all and any array as between bit by case cast char character check coalesce conflict
  cube dec decimal distinct else except exists explain filter float from greatest group grouping
  having ilike in intersect interval is join key lateral least like limit materialized not nullif
  offset on only or over returning rollup row select set sets some table then trim union unique
  using values varying when where with xmlattributes xmlconcat xmlelement xmlforest xmlparse
  xmlserialize xmltable current_time current_timestamp localtime localtimestamp to zone`;

export class Builtins {
  /** Whether each may write. */
  readonly calls = new Map<Mention, boolean>();
  /** By OID, those that the scanner knows to touch the session. */
  readonly stateful = new Map<number, ByteString>();
  /** By OID, those that may write. */
  readonly writing = new Map<number, ByteString>();

  /** The `Hazard` bits of the names that have any. */
  readonly hazards = new Map<Mention, number>();

  constructor() {
    for (const word of SYNTAX.split(/\s+/)) this.calls.set(mentionOf(word, Use.Call), false);
  }

  /** Takes a row of `BUILTINS_SQL`. */
  add([kind, given, oid, volatility, traits]: TextRow): void {
    const name = given ?? '';
    if (kind === 'view') return this.addHazards(name, Use.Name, hazardsOfSystemView(name));
    const hazards = hazardsOfBuiltin(name, traits!.includes(Trait.Plain));
    this.addHazards(name, Use.Call, hazards);
    if (traits!.includes(Trait.Field)) this.addHazards(name, Use.Field, hazards);
    const call = mentionOf(name, Use.Call);
    const writes = WRITES.test(name) || (volatility === 'v' && !READS_ONLY.test(name));
    this.calls.set(call, writes || this.calls.get(call) === true);
    if (writes) this.writing.set(Number(oid), name);
    if (volatility !== 'i' && scanBody(callOf(name), 'sql', []).flags !== 0)
      this.stateful.set(Number(oid), name);
  }

  private addHazards(name: ByteString, use: number, hazards: number): void {
    const mention = mentionOf(name, use);
    if (hazards !== 0) this.hazards.set(mention, hazards | (this.hazards.get(mention) ?? 0));
  }
}
