// One client's use of its database's catalog: what its texts reach, and when the catalog has to be
// checked for it.
//
// A transaction normally begins under a catalog that was checked within the last second. A statement
// that cannot rely on it, such as the first call of a new routine, is presumed to be unreadable. Its
// names are kept, and looked up again after a check at the end of the transaction.

import type { ByteString } from '../base/bytes.js';
import { holdsDefinition } from '../catalog/bodies.js';
import type { Catalog } from '../catalog/catalog.js';
import { Frontend, HEADER_SIZE } from '../protocol/codes.js';
import { boundValues } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { STATELESS, type ScanResult } from '../session/scan.js';
import { MAX_SEARCHED_BYTES } from '../session/setting-names.js';
import { StateFlag } from '../sql/findings.js';
import { ANY_DDL, type Mention } from '../sql/mentions.js';
import { MAX_MENTIONS } from '../sql/report.js';
import { checkAndRelease, releaseServer } from './release.js';
import type { ClientSession } from './session.js';

/** Whether DDL may have run since the server was last at rest. A body may skip its own. */
type Definition = 'none' | 'in-body' | 'sent';

export const UNREADABLE: ScanResult = { ...STATELESS, flags: StateFlag.Opaque, writes: true };

export class CatalogTracker {
  /** A check runs on the client's server. All clients of the database depend on it, however slow this one is. */
  checking = false;

  private definition: Definition = 'none';
  /** The names of the statements that were presumed unreadable. */
  private unchecked: Set<Mention> | undefined;
  /** Code has run that no check can explain. */
  private ranOpaque = false;
  /** A statement has used the catalog when its next check was due. */
  private sawDue = false;
  private startsWithDdl = false;

  constructor(private readonly session: ClientSession) {}

  /** Whether the transaction that is about to begin has to wait for `check`. */
  get mustCheckFirst(): boolean {
    const { catalog } = this;
    // A script of DDL would otherwise have the catalog read again for each of its statements.
    if (catalog.trusted || this.startsWithDdl) return false;
    return catalog.freshness === 'expired' || !catalog.large;
  }

  /** The custom settings to ask for after unreadable code. */
  get settingNames(): ByteString[] {
    return [...(this.catalog.map?.settingNames ?? []), ...this.session.handle.pool.settingNames];
  }

  private get catalog(): Catalog {
    return this.session.handle.pool.catalog;
  }

  /** Whether the server may have run code that turned out to do more than was known. */
  isOutdated(server: ServerConnection): boolean {
    return server.catalogVersion !== this.catalog.version;
  }

  /** The server has been reset, or is about to be probed for everything. */
  accountFor(server: ServerConnection): void {
    server.noteCatalogVersion(this.catalog.version);
  }

  /** Whether the client's ReadyForQuery has to wait for `settle`. */
  isUnsettled(server: ServerConnection): boolean {
    if (this.definition !== 'none' || this.unchecked !== undefined) return true;
    return this.isOutdated(server) && this.session.transactionPooled;
  }

  /** Takes the text for which a server is being asked, and returns what is known to lie behind it. */
  expect(first: ScanResult): ScanResult {
    this.startsWithDdl = isOnlyDdl(first);
    return this.lookUp(first);
  }

  /** Adds what the latest map says, however old that is. */
  lookUp(found: ScanResult): ScanResult {
    return found.mentions.length === 0 ? found : (this.catalog.map?.resolve(found) ?? found);
  }

  /** Adds what the code that the text reaches may do. */
  resolve(found: ScanResult): ScanResult {
    if (found.mentions.length === 0) return found;
    const scan = this.lookUp(found);
    if (!this.session.transactionPooled || !this.presumes(found)) return scan;
    if (scan.flags & StateFlag.Opaque) return scan;
    // DROP and GRANT leave no names to look up again, and may fire an event trigger.
    if (isOnlyDdl(found)) return { ...scan, flags: scan.flags | StateFlag.Opaque };
    // A read keeps its last insert id, and is not held up only because its transaction is slow.
    const isSlow = this.catalog.freshness === 'expired' && this.knowsAll(found.mentions);
    if (!scan.writes && (isSlow || scan.flags & StateFlag.SequenceValue))
      return { ...scan, presumed: true };
    return { ...scan, flags: scan.flags | StateFlag.Opaque, writes: true, presumed: true };
  }

  /** Takes a text that `resolve` has returned, and that may run from now on. */
  note(scan: ScanResult): void {
    const { session } = this;
    this.sawDue ||= this.catalog.freshness !== 'fresh' && session.transactionPooled;
    if (scan.flags === 0 && !scan.presumed) return;
    session.handle.pool.settingNames.addNamedIn(scan.effects);
    if ((scan.flags & StateFlag.Opaque) === 0 && !scan.presumed) return;
    if (!scan.presumed) this.noteUnreadable(scan);
    if (!session.transactionPooled || isOnlyDdl(scan)) return;
    if (!scan.presumed && !this.presumes(scan)) return;
    const unchecked = (this.unchecked ??= new Set());
    if (unchecked.size >= MAX_MENTIONS) this.ranOpaque = true;
    else for (const mention of scan.mentions) unchecked.add(mention);
  }

  /** Unreadable code may run SQL that it is given: `SELECT run('SET app.tenant = 1')`. */
  noteText({ flags, presumed }: ScanResult, buffer: Buffer, start: number, end: number): void {
    if ((flags & StateFlag.Opaque) === 0) return;
    const limit = Math.min(end, start + MAX_SEARCHED_BYTES);
    const texts = [buffer.toString('latin1', start, limit)];
    // In a Bind, the last byte of a value's length may be a letter, which hides the value's first word.
    if (buffer[start] === Frontend.Bind) texts.push(valuesOfBind(buffer.subarray(start, limit)));
    for (const text of texts) {
      this.session.handle.pool.settingNames.findIn(text);
      if (this.definition === 'none' && !presumed && holdsDefinition(text))
        this.definition = 'in-body';
    }
  }

  async check(server: ServerConnection, urgent = false): Promise<boolean> {
    const { client, handle } = this.session;
    this.checking = true;
    server.resumeReplies();
    try {
      return await client.meter.suspend(handle.checkCatalog(server, urgent));
    } finally {
      this.checking = false;
    }
  }

  /** Gives a server back, by way of a check if one is due. */
  release(server: ServerConnection): void {
    const { sawDue, session } = this;
    this.sawDue = false;
    if (sawDue) checkAndRelease(server, session.handle);
    else releaseServer(server, session.handle);
  }

  /** For a server at rest, before it is probed. */
  async settle(server: ServerConnection): Promise<void> {
    const { session } = this;
    if (this.definition !== 'none' || this.unchecked) await this.settleTransaction(server);
    if (!this.isOutdated(server) || !session.transactionPooled) return;
    this.accountFor(server);
    session.notePossible(server, UNREADABLE);
  }

  endTransaction(): void {
    this.ranOpaque = false;
  }

  /** The client has gone in mid-transaction, though its DDL may have been committed. */
  leave(server: ServerConnection): void {
    if (this.unchecked) server.setRanOpaque(true);
    if (this.definition !== 'none')
      this.session.handle.pool.announceDefinition(false).catch(() => {});
  }

  private noteUnreadable({ flags, effects }: ScanResult): void {
    this.ranOpaque = true;
    if (this.definition === 'sent') return;
    // Migrations run their dynamic SQL in DO blocks and procedures.
    if (flags & StateFlag.Procedure) this.definition = 'in-body';
    for (const { kind, nested } of effects) {
      if (kind === 'definition') this.definition = nested ? 'in-body' : 'sent';
      if (this.definition === 'sent') return;
    }
  }

  /** Announces DDL, and replaces what was presumed by what the catalog says. */
  private async settleTransaction(server: ServerConnection): Promise<void> {
    const { catalog, definition, unchecked, session } = this;
    const { changes, handle, progress, state, transactionPooled } = session;
    this.definition = 'none';
    this.unchecked = undefined;
    if (definition === 'sent' || !transactionPooled) await handle.pool.announceDefinition(false);
    if (!transactionPooled) return;

    const before = catalog.map;
    const urgent = definition === 'in-body' || !this.knowsAll(unchecked ?? []);
    const isWorthWaiting = unchecked && (catalog.freshness !== 'unknown' || !catalog.large);
    const checked = (urgent || isWorthWaiting === true) && (await this.check(server, urgent));
    const { map } = catalog;
    if (definition === 'in-body' && (!checked || map !== before))
      await handle.pool.announceDefinition(checked);
    if (!unchecked) return;
    if (!checked || !map) return session.notePossible(server, UNREADABLE);

    if (this.ranOpaque || !this.knowsAll(unchecked)) session.notePossible(server, UNREADABLE);
    else changes.dismiss(StateFlag.Opaque);
    // A name that is still unknown is syntax, unless its call failed or it is a temporary routine's.
    if (definition !== 'sent' && !progress.failed && state.pins.size === 0)
      catalog.noteAbsent(unchecked);
    const reached = map.resolve({ ...STATELESS, mentions: [...unchecked] });
    if (reached.flags !== 0) session.notePossible(server, reached);
  }

  private presumes({ mentions }: ScanResult): boolean {
    return !this.catalog.trusted || this.definition === 'sent' || !this.knowsAll(mentions);
  }

  private knowsAll(mentions: Iterable<Mention>): boolean {
    const { catalog } = this;
    for (const mention of mentions) if (!catalog.knows(mention)) return false;
    return true;
  }
}

/** Those that are whole, a line each. */
function valuesOfBind(bind: Buffer): ByteString {
  const portalEnd = bind.indexOf(0, HEADER_SIZE);
  const nameEnd = portalEnd < 0 ? -1 : bind.indexOf(0, portalEnd + 1);
  const values = nameEnd < 0 ? [] : boundValues(bind, nameEnd + 1, bind.length);
  return values.map(({ bytes }) => bytes ?? '').join('\n');
}

function isOnlyDdl({ mentions }: ScanResult): boolean {
  return mentions.length === 1 && mentions[0] === ANY_DDL;
}
