// What a READ ONLY block has done on a standby. From that follows whether its next statement needs a fresh
// standby, and whether the block can begin again on the primary with no difference that its client can see.
//
// Under READ COMMITTED each statement has a snapshot of its own, so a block can move between any two. It
// takes its settings and savepoints along. Under REPEATABLE READ it can move until it has its snapshot.
// A block moves before a statement whose part in this is unclear. If it cannot, it presumes the worst.

import type { ByteString } from '../../base/bytes.js';
import type { ServerConnection } from '../../server/connection.js';
import { runInternal } from '../../server/internal-queries.js';
import type { ScanResult } from '../../session/scan.js';
import type { Settings } from '../../session/settings.js';
import { asHex, EQUALS, fromHex, serverText, setConfig } from '../../session/sql.js';
import { StateFlag } from '../../sql/findings.js';

const MAX_REPEATED_STATEMENTS = 100;
const MAX_REPEATED_BYTES = 16 << 10;

const SETS = StateFlag.Setting | StateFlag.LocalSetting | StateFlag.Reset;
/** These patterns err toward a match, which at worst keeps a block on one host. */
const OPENS_CURSOR = /\bdeclare\b/i;
const SETS_MODE = /transaction_(isolation|read_only|deferrable)|\bcharacteristics\b|\ball\b/i;
/** These patterns err toward no match, which leaves a statement unclear. */
const TAKES_NO_SNAPSHOT = /^\s*(show|fetch|move)\s/i;
const TAKES_SNAPSHOT = /^\s*declare\s/i;
const CLOSES_CURSOR = /^\s*close\s/i;
const ENDS_BLOCK = /^\s*(commit|end|rollback|abort)(\s+(work|transaction))?\s*;/i;

/** A statement, as far as a block cares. */
export interface BlockStatement {
  readonly scan: ScanResult;
  readonly text: ByteString;
  /** It may read `now()`, which is another moment once the block has begun again on the primary. */
  readonly readsStartTime: boolean;
}

export class ReadOnlyBlock {
  /** A COMMIT or ROLLBACK has been sent. */
  ending = false;
  private repeatable: boolean;
  /** False once a change of `repeatable` may or may not have happened. */
  private knowsLevel = true;
  /** The statements that begin the block again. */
  private readonly repeated: ByteString[];
  private repeatedBytes = 0;
  /** As of the last ReadyForQuery, and so beyond the reach of an error. `statements` counts `repeated`. */
  private confirmed: { statements: number; repeatable: boolean; snapshot: boolean };
  private hasSavepoints = false;
  /** A statement has taken a snapshot, and with `sure`, none has failed since. */
  private snapshot: 'none' | 'perhaps' | 'sure' = 'none';
  /** The block holds what cannot be taken along, such as a cursor. */
  private bound = false;
  /** The unnamed portal may have rows left that the client will ask for. */
  private portalOpen = false;
  /** Present once `set_config` has made local settings. It has the names of the custom ones. */
  private localNames: Set<ByteString> | undefined = undefined;

  constructor(begin: ByteString, isolation: string) {
    this.repeated = [begin];
    this.repeatable = isolation === 'repeatable read';
    this.confirmed = { statements: 1, repeatable: this.repeatable, snapshot: false };
  }

  get movable(): boolean {
    return !this.bound && !this.portalOpen && !(this.repeatable && this.snapshot !== 'none');
  }

  /** The statements that open the block elsewhere, if it can move and its server need not be asked. */
  get knownOpening(): ByteString[] | undefined {
    return this.movable && !this.localNames ? this.opening() : undefined;
  }

  /** Whether the statement would see all commits on the primary, and so needs a standby that has them. */
  needsFreshness(statement: BlockStatement): boolean {
    if (takesSnapshot(statement) === 'no') return false;
    if (!this.knowsLevel) return true;
    if (this.repeatable) return this.snapshot !== 'sure';
    return statement.scan.statements > 1 || !CLOSES_CURSOR.test(statement.text);
  }

  /** Whether the block would be unable to move after this statement, and loses nothing by moving before. */
  shouldMoveBefore(statement: BlockStatement): boolean {
    if (!this.movable) return false;
    const takes = takesSnapshot(statement);
    if (takes === 'perhaps' && this.snapshot === 'none') return true;
    if (takes === 'sure' && this.repeatable) return false;
    return this.cannotRepeat(statement) || statement.readsStartTime;
  }

  /** Whether the statement changes how transactions run, which only the primary can judge. */
  static setsMode({ scan, text }: BlockStatement): boolean {
    return !scan.transaction && isLoneSet(scan) && SETS_MODE.test(text);
  }

  /** Whether nothing of the block matters any more: `ROLLBACK; BEGIN`. */
  static isEndedBy({ text }: BlockStatement): boolean {
    return ENDS_BLOCK.test(text);
  }

  noteParsed({ scan }: BlockStatement): void {
    if (scan.lead !== 'utility' && this.snapshot === 'none') this.snapshot = 'sure';
  }

  /** Takes a Query or a Bind as it is sent. */
  noteRun(statement: BlockStatement, portal: ByteString | undefined): void {
    const { scan, text } = statement;
    const { transaction } = scan;
    this.portalOpen = portal === '';
    this.bound ||= !!portal || this.cannotRepeat(statement);
    this.bound ||= statement.readsStartTime || (scan.lead === 'utility' && OPENS_CURSOR.test(text));
    const takes = takesSnapshot(statement);
    if (takes !== 'no' && this.snapshot !== 'sure') this.snapshot = takes;
    if (transaction?.kind === 'commit' || transaction?.kind === 'rollback') {
      this.ending = !transaction.chain;
      this.snapshot = 'perhaps';
      // A chain that follows a failed transaction has the session's default level.
      this.knowsLevel = this.confirmed.snapshot = false;
    } else if (transaction || isLoneSet(scan)) {
      if (transaction?.isolation) this.repeatable = transaction.isolation === 'repeatable read';
      this.hasSavepoints ||= transaction?.kind === 'savepoint';
      this.repeatedBytes += text.length;
      if (!this.bound) this.repeated.push(text);
    } else if (scan.flags & SETS) {
      this.localNames ??= new Set();
      for (const effect of scan.effects) {
        if (effect.kind === 'set-local' && typeof effect.name === 'string' && !this.bound)
          this.localNames.add(effect.name);
      }
    }
  }

  /** Drivers ask for one row when they want no more. */
  noteExecute(rowLimit: number): void {
    this.portalOpen &&= rowLimit > 1;
  }

  noteError(): void {
    const { statements, repeatable, snapshot } = this.confirmed;
    // Which of the batch's statements have run matters only if the block can recover.
    this.bound ||= this.hasSavepoints && this.repeated.length > statements;
    this.repeated.length = statements;
    this.knowsLevel &&= this.repeatable === repeatable;
    if (this.snapshot === 'sure' && !snapshot) this.snapshot = 'perhaps';
  }

  /** A batch has ended, and the block is still open. */
  noteReady(): void {
    this.ending = false;
    const { repeated, repeatable, snapshot } = this;
    this.confirmed = { statements: repeated.length, repeatable, snapshot: snapshot === 'sure' };
  }

  /** For a block that is movable. `lasting` are the client's settings, which its next server gets anyway. */
  async askForOpening(server: ServerConnection, lasting: Settings): Promise<ByteString[]> {
    if (!this.localNames) return this.opening();
    const named = [...this.localNames, 'role'].map((name) => `SELECT ${serverText(name)}`);
    const rows = await runInternal(
      server,
      `SELECT ${asHex('name')}, ${asHex('pg_catalog.current_setting(name, true)')} FROM (
         SELECT name FROM pg_catalog.pg_settings WHERE source ${EQUALS} 'session'
         UNION ALL ${named.join(' UNION ALL ')}) AS names`,
    );
    const calls = rows
      .flatMap(([name, value]) =>
        value === null ? [] : [[fromHex(name!), fromHex(value!)] as const],
      )
      .filter(([name, value]) => !SETS_MODE.test(name) && lasting.get(name.toLowerCase()) !== value)
      .map(([name, value]) => setIfDifferent(name, value));
    return [...this.opening(), `SELECT ${calls.join(', ')}`];
  }

  /** After a query, SET TRANSACTION has to fail as it would have. */
  private opening(): ByteString[] {
    return this.snapshot === 'none' ? [...this.repeated] : [...this.repeated, 'SELECT'];
  }

  private cannotRepeat({ scan, text }: BlockStatement): boolean {
    const { transaction, flags, effects } = scan;
    if (transaction?.kind === 'commit' || transaction?.kind === 'rollback')
      return transaction.chain === true;
    if (transaction || isLoneSet(scan)) {
      const isFull =
        this.repeated.length >= MAX_REPEATED_STATEMENTS ||
        this.repeatedBytes + text.length > MAX_REPEATED_BYTES;
      // The values that `set_config` has made are known only as they are at the end.
      return isFull || (transaction?.kind === 'savepoint' && this.localNames !== undefined);
    }
    // A text of several statements may hold a SAVEPOINT, or a ROLLBACK TO.
    if (scan.statements > 1) return true;
    if ((flags & SETS) === 0) return false;
    if (flags & (StateFlag.Setting | StateFlag.Reset) || this.hasSavepoints) return true;
    if ((this.localNames?.size ?? 0) >= MAX_REPEATED_STATEMENTS) return true;
    return effects.some((effect) => effect.kind === 'set-local' && typeof effect.name !== 'string');
  }
}

/** Before PostgreSQL 14, setting the role has `is_superuser` reported even if nothing changes. */
function setIfDifferent(name: ByteString, value: ByteString): string {
  const call = setConfig(name, value, true);
  if (name !== 'role') return call;
  const isSame = `pg_catalog.current_setting('role') ${EQUALS} ${serverText(value)}`;
  return `CASE WHEN ${isSame} THEN false ELSE ${call} END`;
}

/** SET, SET LOCAL or RESET, and not `DECLARE c CURSOR FOR SELECT set_config(...)`. */
function isLoneSet({ flags, statements, lead, mentions }: ScanResult): boolean {
  return (flags & SETS) !== 0 && statements === 1 && lead === 'utility' && mentions.length === 0;
}

function takesSnapshot({ scan, text }: BlockStatement): 'no' | 'perhaps' | 'sure' {
  if (scan.transaction || scan.statements === 0 || isLoneSet(scan)) return 'no';
  if (scan.lead !== 'utility' || TAKES_SNAPSHOT.test(text)) return 'sure';
  return scan.statements === 1 && TAKES_NO_SNAPSHOT.test(text) ? 'no' : 'perhaps';
}
