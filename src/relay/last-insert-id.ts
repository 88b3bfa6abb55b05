/*
 * `lastval` and `currval`. The rule: a server forgets other clients' values before a client writes
 * or asks, and the values that a transaction has drawn are saved with its client when it ends. A
 * pool that has written 256 times without anyone asking does this only for a client that asks, and
 * starts again for good when one does.
 *
 * Nothing but `setval`, which would rewind the sequence, can put a value back into a backend. So a
 * read gets the saved values edited into its text. A statement that also writes, and a function or
 * default, need the backend that drew them. After they have once found it gone, the statement that
 * drew the value keeps its server for a moment.
 */
import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Frontend, HEADER_SIZE, Subject } from '../protocol/codes.js';
import { message } from '../protocol/message.js';
import { close, parse } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { runInternal, runPlainly } from '../server/internal-queries.js';
import { EditedText } from '../session/edited-text.js';
import {
  LAST,
  lastValueEdits,
  lastValuesSql,
  MAX_SEQUENCES,
  needsWiderSearch,
  readValues,
  sequenceSql,
  withLastValue,
  type Search,
  type Values,
} from '../session/last-values.js';
import { UNSEEN } from '../session/replies.js';
import type { ScanResult } from '../session/scan.js';
import { INTERNAL_PREFIX } from '../session/statement.js';
import { StateFlag } from '../sql/findings.js';
import type { Obstacle } from './obstacle.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';

export const WRITES_WITHOUT_ASKING = 256;
const MAX_FINGERPRINTS = 1000;
const MAX_NAMED = 100;
const MAX_EDITED_BYTES = 16 << 10;
const RESERVE_MS = 1000;
const EDITED = `${INTERNAL_PREFIX}last_values`;

/** In a text with one of these, a call may run later, elsewhere, or behind a DISCARD. */
const NOT_EDITABLE =
  StateFlag.Opaque | StateFlag.Procedure | StateFlag.NamedStatement | StateFlag.Discard;
const TOUCHES_SEQUENCES = StateFlag.SequenceValue | StateFlag.Opaque | StateFlag.Discard;
/** The client's timeouts are not for us, and a sequence that a migration has locked must not hold it up. */
const OWN_TIMEOUTS = 'SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 10';

/** What a pool has learnt of how its application uses sequences. */
export class SequenceHabits {
  private asked = false;
  private writes = 0;
  /** The sequences that its clients have drawn from, and those that they have asked for by name. */
  readonly drawn = new Set<string>();
  readonly named = new Set<string>();
  /** The fingerprints of the writes after which all sequences have been searched. */
  readonly searched = new Set<number>();
  /** The fingerprints of the writes that keep their server. */
  readonly reserving = new Set<number>();
  /** The fingerprints of the statements whose unreadable code has turned out to ask. */
  readonly asking = new Set<number>();

  get saves(): boolean {
    return this.asked || this.writes < WRITES_WITHOUT_ASKING;
  }

  noteAsked(): void {
    this.asked = true;
  }

  noteWrite(): void {
    this.writes++;
  }
}

function addBounded<Item>(set: Set<Item>, item: Item, limit: number): void {
  set.delete(item);
  if (set.size >= limit) set.delete(set.values().next().value!);
  set.add(item);
}

export class LastInsertId {
  /** The id of the server on which the client last wrote, or 0. */
  home = 0;
  /** The client has written since its last transaction ended. */
  unsaved = false;

  private saved: Map<string, string> | undefined;
  /** `home` has all the values, so that the saved ones are not needed there. */
  private homeHasAll = true;
  /** The client has written since `saved` was brought up to date, which may happen inside a transaction. */
  private outdated = false;
  private wroteNewKind = false;
  /** The fingerprint of the last write that asked for no value. */
  private fingerprint = 0;
  /** The fingerprint of the write before that one, while the last is unreadable and may yet turn out to ask. */
  private earlierFingerprint: number | undefined;
  private reservesAtEnd = false;
  private reservedUntil = 0;

  constructor(
    private readonly session: ClientSession,
    private readonly habits: SequenceHabits,
  ) {}

  /** Whether the client keeps its server between transactions. */
  get reserved(): boolean {
    return this.reservedUntil !== 0;
  }

  /** What has to happen before a statement that writes or asks can run. Changes nothing. */
  obstacle(server: ServerConnection, scan: ScanResult): Obstacle | undefined {
    const { session } = this;
    if (!this.concerns(scan)) return undefined;
    // The next write ends a reservation, so that those who wait get their turn.
    if (this.endsReservation(scan) && session.handle.waiting > 0) {
      if (!server.replies.empty) return 'drain';
      if (session.movable) return 'move';
    }
    if (this.mustDiscard(server, scan)) return () => this.discard(server);
    // The values that the statement is about to be given may have been drawn again in this transaction.
    if (this.outdated && this.edits(server, scan)) return () => this.refresh(server);
    return undefined;
  }

  /** The statement is being sent to this server. */
  noteSent(server: ServerConnection, scan: ScanResult): void {
    if (!this.concerns(scan)) return;
    if (this.endsReservation(scan)) this.release();
    if (scan.flags & StateFlag.SequenceValue) this.noteAsked(scan);
    if (!this.isHome(server) && server.drawnBy !== 0) server.noteForeignValues();
    if (scan.writes || scan.flags & StateFlag.Opaque) this.noteWrite(server, scan);
  }

  private concerns({ writes, flags }: ScanResult): boolean {
    return (writes || (flags & TOUCHES_SEQUENCES) !== 0) && this.session.transactionPooled;
  }

  private endsReservation(scan: ScanResult): boolean {
    return this.reserved && scan.writes && !this.asks(scan);
  }

  private noteWrite(server: ServerConnection, scan: ScanResult): void {
    const { flags, fingerprint } = scan;
    const { habits } = this;
    if (!habits.saves) this.saved = undefined;
    if (!this.isHome(server)) this.homeHasAll = this.saved === undefined;
    server.noteDrawnBy(this.session.client.id);
    this.home = server.id;
    if (!habits.saves) return;
    this.unsaved = this.outdated = true;
    this.wroteNewKind ||= !habits.searched.has(fingerprint);
    addBounded(habits.searched, fingerprint, MAX_FINGERPRINTS);
    this.earlierFingerprint = undefined;
    if (this.asks(scan)) return;
    if (flags & StateFlag.Opaque) this.earlierFingerprint = this.fingerprint;
    this.fingerprint = fingerprint;
    this.reservesAtEnd ||= habits.reserving.has(fingerprint);
  }

  /** Whether the statement must get the saved values in place of the server's. */
  edits(server: ServerConnection, { flags, writes, effects }: ScanResult): boolean {
    if (!this.saved || (flags & StateFlag.SequenceValue) === 0 || writes || flags & NOT_EDITABLE)
      return false;
    if (this.isHome(server) && this.homeHasAll) return false;
    return effects.some(
      ({ kind, nested }) => !nested && (kind === 'currval' || kind === 'lastval'),
    );
  }

  edit(text: ByteString): EditedText {
    const { dialect } = this.session;
    const edits = text.length > MAX_EDITED_BYTES ? [] : lastValueEdits(text, dialect, this.saved!);
    return new EditedText(text, edits, dialect.encoding);
  }

  /** Runs when a transaction that has written is over. */
  async save(server: ServerConnection): Promise<void> {
    const { habits, session } = this;
    habits.noteWrite();
    const all = this.wroteNewKind;
    this.unsaved = this.outdated = this.wroteNewKind = false;
    if (server.foreignValues) return void (this.saved = undefined);
    // The server is about to change hands, so this spares its next client a round trip.
    const keeps = this.reserved || this.reservesAtEnd || session.state.pins.size > 0;
    const discards = !keeps && session.handle.waiting > 0;
    const search = async (everywhere: boolean): Promise<Values> => {
      const oids = [...new Set([...habits.drawn, ...this.savedOids])];
      const wanted: Search = {
        oids,
        named: everywhere ? [...habits.named] : [],
        all: everywhere,
        discards,
      };
      const rows = await runPlainly(server, [OWN_TIMEOUTS, ...lastValuesSql(wanted)].join('; '));
      return readValues(rows[0]?.[0] ?? '');
    };
    try {
      let values = await search(all);
      if (!all && needsWiderSearch(values)) values = await search(true);
      this.merge(values);
      if (discards) server.forgetSequences();
    } catch (error) {
      if (server.closed || !(error instanceof PgError)) throw error;
      this.saved = undefined;
      session.client.log.warn({ code: error.code }, 'could not read the last values of sequences');
    }
  }

  endTransaction(instant: number): void {
    if (this.reservesAtEnd) this.reservedUntil = instant + RESERVE_MS;
    this.reservesAtEnd = false;
  }

  expire(instant: number): void {
    if (instant >= this.reservedUntil) this.release();
  }

  release(): void {
    this.reservedUntil = 0;
  }

  /** The client has run DISCARD SEQUENCES or DISCARD ALL. */
  forget(): void {
    this.saved = undefined;
    this.homeHasAll = true;
    if (!this.unsaved) this.home = 0;
  }

  /** The server has said that a value is not defined, perhaps to code that we cannot read. */
  noteUndefined(): void {
    this.habits.noteAsked();
    this.habits.searched.clear();
    const { changes } = this.session;
    if (!this.saved || !changes.suspects(StateFlag.SequenceValue | StateFlag.Opaque)) return;
    if (this.earlierFingerprint !== undefined && !changes.suspects(StateFlag.SequenceValue)) {
      addBounded(this.habits.asking, this.fingerprint, MAX_FINGERPRINTS);
      this.fingerprint = this.earlierFingerprint;
      this.earlierFingerprint = undefined;
    }
    addBounded(this.habits.reserving, this.fingerprint, MAX_FINGERPRINTS);
  }

  private asks({ flags, fingerprint }: ScanResult): boolean {
    if (flags & StateFlag.SequenceValue) return true;
    return (flags & StateFlag.Opaque) !== 0 && this.habits.asking.has(fingerprint);
  }

  private get savedOids(): string[] {
    return [...(this.saved?.keys() ?? [])].filter((key) => key !== LAST);
  }

  private isHome(server: ServerConnection): boolean {
    return server.drawnBy === this.session.client.id && server.id === this.home;
  }

  /** Whether the statement could meet another client's values. */
  private mustDiscard(server: ServerConnection, { flags, writes }: ScanResult): boolean {
    if (!server.foreignValues && (server.drawnBy === 0 || this.isHome(server))) return false;
    if (flags & StateFlag.SequenceValue) return true;
    return (
      !server.replies.failed && ((flags & StateFlag.Opaque) !== 0 || (writes && this.habits.saves))
    );
  }

  private noteAsked({ effects }: ScanResult): void {
    const { habits } = this;
    habits.noteAsked();
    for (const effect of effects) {
      const sequence = effect.kind === 'currval' && sequenceSql(effect);
      if (sequence) addBounded(habits.named, sequence, MAX_NAMED);
    }
  }

  private async discard(server: ServerConnection): Promise<void> {
    const { progress } = this.session;
    // Behind a statement of ours in its batch, CONCURRENTLY would fail. Parses alone need no batch.
    if (progress.movable && !progress.begun) server.replies.closeBatch();
    await runInternal(server, 'DISCARD SEQUENCES');
    server.forgetSequences();
  }

  private async refresh(server: ServerConnection): Promise<void> {
    const sql = lastValuesSql({ oids: this.savedOids, named: [], all: false, discards: false });
    this.merge(readValues((await runInternal(server, ...sql))[0]?.[0] ?? ''));
    this.outdated = false;
  }

  private merge(values: Values): void {
    const saved = this.saved ?? new Map<string, string>();
    for (const [key, value] of withLastValue(values, saved)) {
      saved.delete(key);
      if (value === '') continue;
      if (saved.size > MAX_SEQUENCES) saved.delete(saved.keys().next().value!);
      saved.set(key, value);
      if (key !== LAST) addBounded(this.habits.drawn, key, MAX_SEQUENCES);
    }
    this.saved = saved.size > 0 ? saved : undefined;
  }
}

const CLOSE_EDITED = close(Subject.Statement, EDITED);

/**
 * Sends a client's Bind to an edited copy of its statement, which lasts only for that Bind: a portal
 * outlives its statement. False if the text is not at hand.
 */
export function bindToSavedValues(
  { state, lastInsertId }: ClientSession,
  server: ServerConnection,
  { name, buffer, start, end, nameStart, nameEnd }: Request,
): boolean {
  const portal = buffer.toString('latin1', start + HEADER_SIZE, nameStart - 1);
  const values = buffer.subarray(nameEnd + 1, end);
  const source = state.sourceOf(name);
  if (!source) return false;
  const { text, types } = source;
  server.sendMessage(CLOSE_EDITED, UNSEEN);
  server.sendMessage(parse(EDITED, lastInsertId.edit(text).text, types), UNSEEN);
  server.sendMessage(message(Frontend.Bind, portal, EDITED, values), {
    internal: false,
    onError: (error) => withName(error, name),
  });
  server.sendMessage(CLOSE_EDITED, UNSEEN);
  return true;
}

function withName(error: PgError, name: ByteString): PgError {
  const told = error.fields?.get('M');
  if (!told?.includes(EDITED)) return error;
  const fields = new Map(error.fields).set(
    'M',
    told.replace(EDITED, () => name),
  );
  return new PgError(error.code, error.message, { fields });
}
