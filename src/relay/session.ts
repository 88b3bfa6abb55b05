// A client as the user of its pool's servers: what its session holds (`state`), what it may hold by now
// (`changes`), and the parts that each look after one kind of state. Replies pass through here on their
// way to the client, and say which suspicions are real.

import type { QueryShape } from '../activity/query-shapes.js';
import type { ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import type { PgError } from '../base/errors.js';
import type { PoolConfig } from '../config/model.js';
import type { PoolHandle } from '../pools/handle.js';
import { HEADER_SIZE, Reply, TransactionStatus } from '../protocol/codes.js';
import { FieldReader } from '../protocol/message.js';
import { errorResponse } from '../protocol/replies.js';
import type { ServerConnection } from '../server/connection.js';
import { ActingOutcome } from '../session/acting-outcome.js';
import { PendingChanges, tagOf } from '../session/changes.js';
import { KnownSets } from '../session/known-sets.js';
import { Outcome } from '../session/outcome.js';
import { OUTLASTS_DISCARD, type PinReason } from '../session/pins.js';
import { startsInTemp } from '../session/probe.js';
import { Progress } from '../session/progress.js';
import { withExecuted, type ScanResult } from '../session/scan.js';
import { Settings } from '../session/settings.js';
import { SessionState } from '../session/state.js';
import type { Statement } from '../session/statement.js';
import { majorVersion } from '../session/versions.js';
import { StateFlag, type Dialect } from '../sql/findings.js';
import { PinCauses } from './activity.js';
import { CatalogTracker } from './catalog-tracker.js';
import type { PooledClient } from './client.js';
import { Flight, mayProbeBehind } from './flight.js';
import { LastInsertId } from './last-insert-id.js';
import { Listening } from './listen/listening.js';
import { renameSender } from './listen/notifications.js';
import { ClientMarks } from './marks.js';
import { isNotable } from './multiplex/history.js';
import { parameterChanges } from './parameter-reports.js';
import type { Request } from './request.js';
import type { LastUser } from './restore.js';
import { PartitionState, PoolState } from './shared.js';
import type { StartupValues } from './startup-values.js';
import { PassThroughStatements } from './statements/pass-through.js';
import { PooledStatements } from './statements/pooled.js';
import type { StatementRouting } from './statements/routing.js';

/** Why a client's requests cannot take the ordinary path. A needless bit costs only time. */
export const Attention = {
  /** Anything unusual in the present transaction. The other bits are worked out when that ends. */
  Transaction: 1 << 0,
  /** The client is in session mode, or is pinned. */
  KeepsServer: 1 << 1,
  Listens: 1 << 2,
  /** The client has custom settings, libraries or a seed: see marks.ts. */
  Marks: 1 << 3,
  /** `search_path` begins with `pg_temp`. */
  TemporaryPath: 1 << 4,
} as const;

const FORGETS_SEQUENCES = /^DISCARD (ALL|SEQUENCES)$/;
const NO_KNOWN_SETS = new KnownSets();

export class ClientSession {
  /** `Attention` bits. */
  attention = 0;
  /** A reload does not change the mode: the modes keep different things. */
  readonly mode: PoolConfig['mode'];
  /** The session moves from server to server, as it does in every mode but `session`. */
  readonly transactionPooled: boolean;
  readonly state: SessionState;
  readonly changes = new PendingChanges();
  readonly progress = new Progress();
  readonly statements: StatementRouting;
  readonly catalog = new CatalogTracker(this);
  readonly marks: ClientMarks;
  readonly lastInsertId: LastInsertId;
  /** Undefined for a client that listens to nothing, and is not about to. */
  listening: Listening | undefined = undefined;
  /** Undefined until a statement of ours has ridden with one of the client's. */
  flight: Flight | undefined = undefined;
  /** The statements that SQL is about to look for and will not find, with the real reason. */
  unprepared: Map<Statement, PgError> | undefined = undefined;
  /** Undefined until a statement has run that may pin. */
  pinCauses: PinCauses | undefined = undefined;
  /** A READ ONLY block has needed the primary too late to move, as its next try would on a standby. */
  blocksNeedPrimary = false;

  private knownSets = NO_KNOWN_SETS;
  /** The first part of a Query is running apart. Parameters are reported only when the rest ends. */
  private midQuery = false;
  private lastServerId = 0;
  private backendId = 0;

  constructor(
    readonly client: PooledClient,
    readonly handle: PoolHandle,
    startup: Settings,
  ) {
    const habits = handle.pool.scope.state(PoolState);
    this.state = new SessionState(startup);
    this.mode = this.config.mode;
    this.transactionPooled = this.mode !== 'session';
    this.statements = new (this.transactionPooled ? PooledStatements : PassThroughStatements)(this);
    this.marks = new ClientMarks(this, habits.marks);
    this.lastInsertId = new LastInsertId(this, habits.sequences);
  }

  get config(): PoolConfig {
    return this.handle.pool.settings.pool;
  }

  /** What all clients that may share servers have in common. */
  get shared(): PartitionState {
    return this.handle.scope.state(PartitionState);
  }

  get dialect(): Dialect {
    return this.state.dialectWith(this.config.stateful_functions);
  }

  /** Whether the transaction could go on elsewhere. Reliable only while no request is unanswered. */
  get movable(): boolean {
    const { pins, unnamed } = this.state;
    const losesUnnamed = unnamed?.inForce !== undefined && unnamed.inForce.message === undefined;
    return this.progress.movable && this.transactionPooled && pins.size === 0 && !losesUnnamed;
  }

  /** Whether a harmless read of this client's may run on a server beside those of others. */
  get mayShareServer(): boolean {
    const { attention } = this;
    if (this.handle.provisional || this.config.session_state === 'reset') return false;
    if (attention & (Attention.KeepsServer | Attention.TemporaryPath)) return false;
    return (attention & Attention.Marks) === 0 || this.marks.mayShareServer;
  }

  /** Whether all that the session has can be given to a server on a standby. */
  get mayUseStandby(): boolean {
    if (this.handle.provisional) return false;
    const barred = Attention.KeepsServer | Attention.TemporaryPath;
    return (this.attention & barred) === 0 && this.marks.mayShareServer;
  }

  keepBlocksOnPrimary(): void {
    this.blocksNeedPrimary = true;
  }

  begin(values: StartupValues): void {
    this.state.begin(values);
    this.noteApplication();
    this.attention = this.lastingAttention;
  }

  // The attention word

  /** Takes the rest of this transaction off the ordinary path. */
  attend(): void {
    this.attention |= Attention.Transaction;
  }

  /** The bits that outlast a transaction, worked out afresh. */
  get lastingAttention(): number {
    const { state, lastInsertId } = this;
    const keepsServer = !this.transactionPooled || state.pins.size > 0 || lastInsertId.reserved;
    return (
      (keepsServer ? Attention.KeepsServer : 0) |
      (this.listening ? Attention.Listens : 0) |
      (this.marks.any ? Attention.Marks : 0) |
      (startsInTemp(state.settings) ? Attention.TemporaryPath : 0)
    );
  }

  // A transaction's beginning and end

  /** Call before the server is passed to the client. Returns who had it last. */
  moveTo(server: ServerConnection): LastUser {
    const { state } = this;
    const { lastClientId, loginDefaults } = server;
    const stayed = this.lastServerId === server.id;
    this.lastServerId = server.id;
    this.changes.know(server.parameters);
    if (loginDefaults.assigned !== state.defaultsKeptFor) {
      state.keepDefaultsAgainst(loginDefaults);
      this.attend();
    }
    if (!this.transactionPooled) {
      this.backendId = server.backend.processId;
      server.requireReset();
    }
    if (lastClientId === undefined) {
      this.catalog.accountFor(server);
      return 'nobody';
    }
    if (lastClientId !== this.client.id) return 'another';
    return stayed ? 'own' : 'own-older';
  }

  /** The server is at rest, and the session has been captured. Returns whether the client keeps the server. */
  endTransaction(server: ServerConnection): boolean {
    const { changes } = this;
    this.progress.noteRest();
    if (this.attention === 0) {
      changes.clear();
      return false;
    }
    const pinned = this.state.pins.size > 0;
    if (pinned) server.requireReset();
    else this.lastInsertId.endTransaction(this.client.meter.idleSince);
    if (!pinned && this.transactionPooled) changes.clear();
    changes.noteParseSettingsKnown();
    this.unprepared = undefined;
    this.marks.endTransaction(server);
    this.catalog.endTransaction();
    this.attention = this.lastingAttention;
    const keepsServer = (this.attention & Attention.KeepsServer) !== 0;
    if (!keepsServer) this.flight?.reset();
    return keepsServer;
  }

  openFlight(): Flight {
    this.attend();
    return (this.flight ??= new Flight(this));
  }

  // Requests

  /** Adds what the text reaches: the client's prepared statements, and the database's code. */
  resolve(found: ScanResult): ScanResult {
    if ((found.flags & StateFlag.NamedStatement) === 0) return this.catalog.resolve(found);
    const { statements } = this.state;
    return this.catalog.resolve(withExecuted(found, (name) => statements.get(name)?.source.scan));
  }

  /** Takes a lone SET of `name`, and returns what it has to be suspected of. */
  judgeSet(scan: ScanResult, text: ByteString, name: ByteString): ScanResult {
    const { state, changes } = this;
    if (!this.transactionPooled || state.pins.size > 0) return scan;
    const isCertain = !changes.suspects(~StateFlag.LocalSetting);
    return this.knownSets.judge(scan, text, name, isCertain ? state.settings : Settings.NONE);
  }

  learnSet(text: ByteString, value: ByteString): void {
    if (this.knownSets === NO_KNOWN_SETS) this.knownSets = new KnownSets();
    this.knownSets.learn(text, value);
  }

  /** Notes that a suspicious statement may run from now on. */
  notePossible(server: ServerConnection, scan: ScanResult): void {
    this.attend();
    this.changes.add(scan);
    if (scan.flags & StateFlag.Opaque && !scan.presumed) server.setRanOpaque(true);
    if (scan.flags & OUTLASTS_DISCARD) server.requireClose();
    this.marks.notePossible(server, scan);
  }

  /** Notes that a suspicious statement is about to run. Returns its handler, if the next must wait for it. */
  noteRunning(server: ServerConnection, scan: ScanResult, outcome?: Outcome): Outcome | undefined {
    const { flags, effects } = scan;
    this.notePossible(server, scan);
    if (scan.acts) return this.changes.await(new ActingOutcome(scan, scan.acts));
    const concernsUs =
      this.transactionPooled &&
      ((flags & (StateFlag.Listen | (this.listening ? StateFlag.Notify : 0))) !== 0 ||
        effects.some(({ kind }) => kind === 'prepare' || kind === 'deallocate'));
    if (!concernsUs && !this.resets(scan)) return undefined;
    return this.changes.await(outcome ?? new Outcome(scan));
  }

  /** A Query, a Sync or a FunctionCall has been sent. */
  noteBatchSent(server: ServerConnection, request: Request): void {
    this.flight?.noteBatchSent();
    if (mayProbeBehind(this, server, request)) this.openFlight().sendProbe(server);
  }

  /** Why SQL will not find the statement, or undefined now that it will. */
  noteUnprepared(statement: Statement, reason: PgError | undefined): void {
    if (reason) (this.unprepared ??= new Map()).set(statement, reason);
    else this.unprepared?.delete(statement);
  }

  async runPartOfQuery(run: () => Promise<void>): Promise<void> {
    this.midQuery = true;
    await this.client.lease.interruptibly(run).finally(() => (this.midQuery = false));
  }

  /** The defaults that a RESET on this server does not go back to by itself. */
  defaultsLostOn({ startedWith }: ServerConnection): Settings {
    const { defaults } = this.state;
    return startedWith.values.size === 0
      ? defaults
      : defaults.filter((name) => !startedWith.values.has(name));
  }

  noteMayPin(shape: QueryShape, flags: number): void {
    if (this.transactionPooled && PinCauses.mayCause(flags))
      (this.pinCauses ??= new PinCauses()).noteRunning(shape, flags);
  }

  /** Takes reasons to pin that were found to hold, or not to. */
  repin(findings: Iterable<readonly [PinReason, boolean]>): void {
    const { state } = this;
    state.repin(findings, now());
    if (state.pins.size > 0) this.pinCauses ??= new PinCauses();
    this.pinCauses?.notePins(state.pins, this.client.meter.query);
  }

  // LISTEN

  startListening(): Listening {
    this.attend();
    return (this.listening ??= new Listening(this, (ended) => {
      if (this.listening === ended) this.listening = undefined;
    }));
  }

  /** What is made ready for a LISTEN has to be captured even if the statement never runs. */
  expectListen(): Listening {
    this.changes.suspect(StateFlag.Listen);
    return this.startListening();
  }

  /** For a client about to ask for a server on which to run this. False while it waits for the hub. */
  connectToListen({ effects }: ScanResult): boolean {
    if (!this.transactionPooled || !effects.some(({ kind }) => kind === 'listen')) return true;
    return this.expectListen().connectAhead();
  }

  // Replies

  noteCompletion(type: number, buffer: Buffer, start: number, end: number): void {
    const { changes, progress } = this;
    if (type === Reply.BindComplete) return progress.noteBound();
    if (type === Reply.FunctionResult) return progress.noteFunctionResult();
    progress.noteTag(buffer, start, end);
    if (!changes.addTag(buffer, start, end)) return;
    this.attend();
    if (changes.suspects(StateFlag.Discard) && FORGETS_SEQUENCES.test(tagOf(buffer, start, end)))
      this.lastInsertId.forget();
  }

  /** Learns from an error, a parameter, a notification or a row, and passes it on if it is for the client. */
  relayReply(type: number, buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    const reply = buffer.subarray(start, end);
    this.attend();
    if (type === Reply.Error) {
      this.noteError(reply);
      client.meter.noteError();
      client.send(
        client.timeouts.explainReply(this.unprepared ? this.withRealReason(reply) : reply),
      );
    } else if (type === Reply.DataRow) {
      client.send(this.state.misspellings?.inRow(reply) ?? reply);
    } else if (type === Reply.ParameterStatus) {
      if (this.noteParameter(reply)) client.send(reply);
    } else if (!this.transactionPooled) {
      // A pooled client's notifications come from the hub.
      renameSender(buffer, start, this.backendId, client.processId);
      client.send(reply);
    }
  }

  /** A ReadyForQuery has come, and with it the server's reports of all that has changed. */
  noteReady(server: ServerConnection): void {
    const inTransaction = server.replies.status !== TransactionStatus.Idle;
    this.state.noteUnreported(undefined);
    // Capturing announces a role change too, but only behind the rest of the pipeline or the next block.
    if (this.changes.takeCommittedRoleChange(inTransaction) && !server.atRest)
      this.handle.announceRoleChange().catch(() => {});
  }

  /** Passes on a ReadyForQuery, behind the parameters and notifications that the client is owed. */
  relayReady(server: ServerConnection, buffer: Buffer, start: number, end: number): void {
    const { client, state } = this;
    const spelled = state.misspellings?.inParameters(server.parameters) ?? server.parameters;
    const parameters = client.lease.standby?.shownParameters(spelled) ?? spelled;
    if (state.reported !== parameters) {
      for (const change of parameterChanges(state.reported, parameters)) client.send(change);
      state.noteReported(parameters);
      this.noteApplication();
    }
    if (buffer[end - 1] === TransactionStatus.Idle) {
      this.progress.noteIdle();
      this.listening?.deliver();
    }
    client.send(buffer, start, end);
  }

  /** A statement has run as a transaction of its own, on a server of its own. */
  noteLoneStatement(found: ScanResult, durationMs: number, bytes: number): void {
    const wasOffered = this.client.sharedRead?.takeOffered() === true;
    if (!wasOffered && (found.writes || !isNotable(durationMs, bytes))) return;
    if (this.config.multiplexing !== false)
      this.shared.multiplexer.history.record(found.fingerprint, durationMs, bytes);
  }

  /** Takes a ParameterStatus, and returns whether the client is to get it now. */
  private noteParameter(message: Buffer): boolean {
    const { changes, state } = this;
    // After a RESET the server's default stands only until the client's own is put back.
    if (changes.awaited && this.resets(changes.awaited.scan)) return false;
    const reader = new FieldReader(message, HEADER_SIZE, message.length);
    const [name, value] = [reader.string(), reader.string()];
    if (this.midQuery || state.misspellings?.has(name)) return false;
    // From PostgreSQL 14 on, only our own restoring of a setting brings a report that says nothing new.
    if (state.reported.get(name) === value) return majorVersion(state.reported) < 14;
    state.noteReported(state.reported.with([[name, value]]));
    this.noteApplication();
    return true;
  }

  private noteApplication(): void {
    this.client.meter.noteApplication(this.state.reported.get('application_name') ?? '');
  }

  /** Takes an ErrorResponse. The fields that it looks for are never translated. */
  private noteError(error: Buffer): void {
    this.changes.noteError();
    this.progress.noteError();
    if (error.includes('\0C22P02\0')) this.marks.noteInvalidText();
    else if (error.includes('\0C55000\0') && error.includes('\0Fsequence.c\0'))
      this.lastInsertId.noteUndefined();
  }

  private resets({ flags, effects }: ScanResult): boolean {
    if (flags & StateFlag.Reset) return true;
    const { values } = this.state.defaults;
    return effects.some((effect) => effect.kind === 'reset-local' && values.has(effect.name));
  }

  /** Takes an ErrorResponse, and replaces one that says that an `unprepared` statement is missing. */
  private withRealReason(error: Buffer): Buffer {
    if (!error.includes('\0RFetchPreparedStatement\0')) return error;
    for (const [statement, reason] of this.unprepared ?? []) {
      const exists = this.state.statements.get(statement.name) === statement;
      if (exists && error.includes(`"${statement.name}"`, 0, 'latin1'))
        return errorResponse('ERROR', reason);
    }
    return error;
  }
}
