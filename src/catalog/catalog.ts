// What one process knows of one database's catalog, and how recently it has looked. `map` says what a
// text reaches, and `isHarmless` and `standbyObstacle` say where it may run.
//
// Nothing here runs by itself. The relay calls `check` or `confirm` with a server that it holds between
// two transactions, so a database that nobody uses costs nothing, and no limit or PAUSE is bypassed.

import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../base/clock.js';
import { asPgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ServerConnection } from '../server/connection.js';
import { runPlainly } from '../server/internal-queries.js';
import type { ScanResult } from '../session/scan.js';
import type { Mention } from '../sql/mentions.js';
import type { NameMap } from './name-map.js';
import { FINGERPRINT_SQL, SNAPSHOT_SQL } from './queries.js';
import { readCatalog, readFingerprint, sourceOn, type CatalogFingerprint } from './read.js';
import { obstacleOfCommand, verdictOf, type StandbyObstacle, type Verdict } from './verdict.js';

/** A check holds for this long from its start. */
export const TRUSTED_MS = 1000;
/** The next check is due a little earlier, so that steady traffic never finds the catalog expired. */
const DUE_MS = 750;
/** A client stops waiting for another client's check once that has run for this long. */
const MAX_WAIT_MS = 1000;
const USUAL_CHECK_MS = 100;
const RETRY_MS = { first: 1000, longest: 60_000 };

/** Past either of these, a read takes long enough that statements do not wait for it. */
export const LARGE = { relations: 20_000, bytes: 4 << 20 } as const;
/** Of a large catalog, the rows for each table are compared this often, and after DDL that we saw. */
export const LARGE_TABLES_MS = 10_000;
/** After reading a large catalog, the next read waits this many times as long as that one took. */
const REST_FACTOR = 2;

const MAX_ABSENT = 1000;

export type CatalogFreshness =
  | 'fresh'
  /** Still trusted, and to be checked at the next chance. */
  | 'due'
  /** Nothing is known to have changed, but the last check is too old to say. */
  | 'expired'
  /** Not read yet, not readable, or changed since it was read. */
  | 'unknown';

let lastVersion = 0;

export class Catalog {
  private current: NameMap | undefined;
  private state: CatalogFreshness = 'unknown';
  private changes = { version: ++lastVersion, since: Infinity };
  private isLarge = false;
  private fingerprint: CatalogFingerprint | undefined;
  /** The server's snapshot at the last check, and whether the check before had the same. */
  private snapshot = { value: '', repeated: false };
  /** When the last good check began, and the last that covered the tables. */
  private checkedAt = -Infinity;
  private tablesCheckedAt = -Infinity;
  private invalidatedAt = -Infinity;
  private restsUntil = 0;
  private retry = { at: 0, afterMs: 0 };
  private running: { readonly since: number; readonly done: Promise<void> } | undefined;
  private timer: NodeJS.Timeout | undefined;
  /** Names that stood before a parenthesis in a statement that worked, and are no routine. */
  private readonly absent = new Set<Mention>();

  /** `onRead` is told whenever the map is replaced. */
  constructor(
    private readonly statefulFunctions: readonly string[],
    private readonly log: Logger,
    private readonly onRead: (catalog: Catalog) => void,
  ) {}

  /** The latest map that was read, even if it is outdated. */
  get map(): NameMap | undefined {
    return this.current;
  }

  get freshness(): CatalogFreshness {
    return this.state;
  }

  get trusted(): boolean {
    return this.state === 'fresh' || this.state === 'due';
  }

  get large(): boolean {
    return this.isLarge;
  }

  /** Changes when a read shows that some name does more to a session than was known. */
  get version(): number {
    return this.changes.version;
  }

  /** A server that was last used before this cannot have run what the latest change brought. */
  get changedSince(): number {
    return this.changes.since;
  }

  /** Whether a check that nobody waits for should start now. */
  get wantsCheck(): boolean {
    if (this.state === 'fresh' || this.running) return false;
    return now() >= Math.max(this.retry.at, this.state === 'unknown' ? this.restsUntil : 0);
  }

  /** False for a call of what may be a routine that is newer than the map. */
  knows(mention: Mention): boolean {
    return this.current?.knows(mention) !== false || this.absent.has(mention);
  }

  /** Whether the text is a single read that has no effect, so that it may run twice. */
  isHarmless(scan: ScanResult): boolean {
    return scan.lead !== 'utility' && !scan.writes && this.verdictOn(scan)?.harmless === true;
  }

  /**
   * Why a standby cannot answer the text as the primary would. `inTransaction` is for a statement of a
   * READ ONLY transaction, which may also make settings and use cursors.
   */
  standbyObstacle(scan: ScanResult, inTransaction = false): StandbyObstacle | undefined {
    if (scan.transaction) return obstacleOfCommand(scan.transaction);
    if (scan.writes) return 'writes';
    const verdict = this.verdictOn(scan);
    if (!verdict) return 'catalog';
    return inTransaction ? verdict.obstacleInTransaction : verdict.obstacle;
  }

  /**
   * Compares the whole fingerprint now, on a server of the primary that is outside a transaction. If it
   * differs or cannot be read, nothing is harmless until the next `check`. Never rejects.
   */
  async confirm(server: ServerConnection): Promise<void> {
    if (this.state === 'unknown') return;
    const startedAt = now();
    const statements = [FINGERPRINT_SQL.code, FINGERPRINT_SQL.tables];
    const found = await readFingerprint(sourceOn(server), statements).catch(() => undefined);
    if (!found || !this.fingerprint || differ(this.fingerprint, found)) return this.invalidate();
    // A check that began later may have found a change meanwhile.
    if (this.freshness === 'unknown') return;
    this.checkedAt = Math.max(this.checkedAt, startedAt);
    this.age();
  }

  /** Learns that these are no routines: they ran without an error before a check that did not find them. */
  noteAbsent(mentions: Iterable<Mention>): void {
    for (const mention of mentions) {
      if (this.knows(mention)) continue;
      if (this.absent.size === MAX_ABSENT) this.absent.clear();
      this.absent.add(mention);
    }
  }

  /** DDL may have been committed. */
  invalidate(): void {
    this.invalidatedAt = now();
    this.state = 'unknown';
  }

  /** Gives up the map, to make room for those of other databases. */
  forget(): void {
    this.current = this.fingerprint = undefined;
    this.snapshot = { value: '', repeated: false };
    this.changes = { version: ++lastVersion, since: Infinity };
    this.invalidate();
  }

  /**
   * Sees to it that there has been a recent check, on this server or another. An `urgent` check must
   * begin after this call. Returns false if it failed, or takes too long to wait for. Rejects only if
   * the server is lost. A standby is known to have all commits only `asOf` some instant.
   */
  async check(server: ServerConnection, urgent = false, asOf?: number): Promise<boolean> {
    const earliest = urgent ? (asOf ?? now()) : Math.max(now() - DUE_MS, this.invalidatedAt);
    while (this.checkedAt < earliest && now() >= this.retry.at) {
      const { running } = this;
      if (!running) {
        const done = this.run(server, urgent, asOf ?? now()).finally(
          () => (this.running = undefined),
        );
        this.running = { since: now(), done };
        await done;
        break;
      }
      const patience = running.since + MAX_WAIT_MS - now();
      if (patience <= 0) break;
      await Promise.race([
        running.done.catch(() => {}),
        sleep(patience, undefined, { ref: false }),
      ]);
    }
    return this.checkedAt >= earliest;
  }

  /** Resolves with the check, or sooner if that turns out to be a long one. */
  briefly(check: Promise<void>): Promise<void> {
    return Promise.race([check, sleep(USUAL_CHECK_MS, undefined, { ref: false })]);
  }

  private verdictOn(scan: ScanResult): Verdict | undefined {
    if (!this.trusted || !this.current) return undefined;
    const verdict = verdictOf(scan, this.current);
    for (const call of verdict.unknownCalls) if (!this.absent.has(call)) return undefined;
    return verdict;
  }

  private async run(server: ServerConnection, urgent: boolean, startedAt: number): Promise<void> {
    try {
      if (await this.hasChanged(server, startedAt)) {
        if (!urgent && startedAt < this.restsUntil) return this.invalidate();
        await this.read(server, startedAt);
      }
      this.retry.afterMs = 0;
      this.checkedAt = startedAt;
      this.age();
    } catch (error) {
      if (server.closed) throw error;
      this.fail(error);
    }
  }

  private async hasChanged(server: ServerConnection, startedAt: number): Promise<boolean> {
    const { fingerprint, snapshot } = this;
    if (!fingerprint) return true;
    const withTables =
      !this.isLarge ||
      this.invalidatedAt >= this.tablesCheckedAt ||
      startedAt - this.tablesCheckedAt >= LARGE_TABLES_MS;
    if (snapshot.repeated && !(this.isLarge && withTables)) {
      const [row] = await runPlainly(server, SNAPSHOT_SQL);
      if (row?.[1] === snapshot.value) return false;
    }
    const { code, tables, attachments } = FINGERPRINT_SQL;
    const statements = [SNAPSHOT_SQL, code, withTables ? tables : attachments];
    const found = await readFingerprint(sourceOn(server), statements);
    const value = found.get('snapshot')!;
    const differs = differ(fingerprint, found);
    this.snapshot = { value, repeated: !differs && value === snapshot.value };
    if (withTables) this.tablesCheckedAt = startedAt;
    return differs;
  }

  private async read(server: ServerConnection, startedAt: number): Promise<void> {
    this.state = 'unknown';
    clearTimeout(this.timer);
    const { map, fingerprint, bytes } = await readCatalog(sourceOn(server), this.statefulFunctions);
    if (this.current && map.addsTo(this.current))
      this.changes = { version: ++lastVersion, since: this.checkedAt };
    const relations = parseInt(fingerprint.get('tables')!);
    const elapsed = now() - startedAt;
    this.current = map;
    this.fingerprint = fingerprint;
    this.tablesCheckedAt = startedAt;
    this.isLarge = relations > LARGE.relations || bytes > LARGE.bytes;
    this.restsUntil = this.isLarge ? now() + REST_FACTOR * elapsed : 0;
    this.onRead(this);
    this.log.debug({ names: map.size, bytes, ms: Math.round(elapsed) }, 'read the catalog');
  }

  /** A timer moves the state on, so that a statement reads no clock for it. */
  private age(): void {
    clearTimeout(this.timer);
    if (this.invalidatedAt >= this.checkedAt) return void (this.state = 'unknown');
    const age = now() - this.checkedAt;
    this.state = age < DUE_MS ? 'fresh' : age < TRUSTED_MS ? 'due' : 'expired';
    if (this.state === 'expired') return;
    this.timer = setTimeout(() => this.age(), (age < DUE_MS ? DUE_MS : TRUSTED_MS) - age).unref();
  }

  private fail(error: unknown): void {
    const { code, message } = asPgError(error);
    const { afterMs } = this.retry;
    if (afterMs === 0) {
      this.log.warn(
        { code, reason: message },
        'could not read the catalog, so every transaction is probed until it can be',
      );
    }
    const next = code === '54000' ? RETRY_MS.longest : Math.max(RETRY_MS.first, 2 * afterMs);
    this.retry.afterMs = Math.min(next, RETRY_MS.longest);
    this.retry.at = now() + this.retry.afterMs;
    this.invalidate();
  }
}

/** Compares the parts that both have. */
function differ(known: CatalogFingerprint, found: CatalogFingerprint): boolean {
  return [...known].some(([label, old]) => (found.get(label) ?? old) !== old);
}
