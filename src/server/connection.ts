// A logged-in backend, and all that we know of its session. `send` queues a message and notes that a
// reply is due. `ReplyReader` routes each reply to its handler or to the server's holder.

import { timeLimit } from '../base/abort.js';
import { toByteString, type ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { messageOf, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { outbox } from '../net/outbox.js';
import { Subject, TransactionStatus } from '../protocol/codes.js';
import { sizeAt } from '../protocol/framer.js';
import { close, FLUSH, TERMINATE } from '../protocol/requests.js';
import { BackendMarks } from '../session/backend-marks.js';
import { UNKNOWN_DEFAULTS, type LoginDefaults } from '../session/login-defaults.js';
import { ReplyQueue, UNSEEN, type ReplyHandler } from '../session/replies.js';
import { ServerStatements } from '../session/server-statements.js';
import { Settings } from '../session/settings.js';
import { INTERNAL_PREFIX } from '../session/statement.js';
import type { Backend } from './backend.js';
import { connectionLost } from './failure.js';
import { runConnectQuery, runQuery } from './internal-queries.js';
import { ReplyReader, type ServerHolder } from './reply-reader.js';

export type ServerActivity = 'relaying' | 'resetting' | 'cancelling' | 'idle';

const FENCE = close(Subject.Statement, `${INTERNAL_PREFIX}fence`);

const MAX_PARAMETERS = 1000;

let lastId = 0;

export class ServerConnection {
  readonly id: number = ++lastId;
  readonly replies = new ReplyQueue();
  readonly statements = new ServerStatements();
  readonly marks = new BackendMarks();
  /** Whoever gets the replies. An idle server has no holder. */
  holder: ServerHolder | undefined = undefined;
  /** The client that has the server, or had it last since it was reset. */
  lastClientId: number | undefined = undefined;
  /** How much of the message that is being sent is still to come. */
  unsent = 0;
  /** The pool's record of this server. */
  poolEntry: unknown = undefined;

  // The session

  /** The ParameterStatus values. */
  parameters: Settings;
  /** What has been SET, and the part of that which `connectQuery` made. */
  settings = Settings.NONE;
  baseSettings = Settings.NONE;
  connectQuery: string | undefined = undefined;
  loginDefaults: LoginDefaults = UNKNOWN_DEFAULTS;
  readonly loginRole: ByteString;
  readonly loginIsSuperuser: boolean;
  /** RESET ROLE is known to give `none`, which cannot change while a backend lives. */
  lacksDefaultRole = false;
  /** Code has run that cannot be read, so the session may hold what no probe can list. */
  ranOpaque = false;
  /** The version of the catalog that accounts for all that has run here. */
  catalogVersion = 0;
  /** The client that last wrote here, and whose `lastval` and `currval` the backend holds, or 0. */
  drawnBy = 0;
  /** The backend may also hold values that other clients drew. */
  foreignValues = false;

  // The present transaction

  /** A COMMIT, a ROLLBACK or an unread text has been sent since the server was last at rest. */
  mayLeaveBlock = false;
  /** The last batch in which a client has sent a Bind. */
  boundInBatch = -1;

  // What becomes of the server when its client is done

  /** The server must be reset before another client gets it. */
  needsReset = false;
  /** The backend holds something that no reset removes, so it closes rather than serve another client. */
  closeNeeded = false;
  /** A user has terminated its client, so what it runs is cancelled even in a commit. */
  terminatedByUser = false;
  resetting = false;
  /** We have sent Terminate, or cut the connection off. */
  closing = false;
  /** Settles when every cancel request on its way has been delivered or given up. */
  cancelling: Promise<void> | undefined = undefined;
  cancelsInFlight = 0;

  readonly connectedAt: number = now();
  usedAt: number = this.connectedAt;
  /** PostgreSQL judged the login no earlier than this. */
  loginStartedAt: number = this.connectedAt;

  private readonly reader: ReplyReader;
  private failure: PgError | undefined = undefined;

  constructor(
    readonly backend: Backend,
    readonly startedWith: Settings,
    private readonly log: Logger,
  ) {
    this.parameters = Settings.of(backend.parameters);
    this.loginRole = this.parameters.get('session_authorization') ?? '';
    this.loginIsSuperuser = this.parameters.get('is_superuser') === 'on';
    this.reader = new ReplyReader(this);
    backend.link.handler = this.reader;
    backend.link.resume();
    this.reader.onData(backend.unread, 0, backend.unread.length);
  }

  get closed(): boolean {
    return this.backend.link.closed;
  }

  get clientId(): number | undefined {
    return this.holder && this.lastClientId;
  }

  get preparedStatements(): number {
    return this.statements.size;
  }

  get activity(): ServerActivity {
    if (this.holder) return 'relaying';
    if (this.cancelling) return 'cancelling';
    return this.resetting ? 'resetting' : 'idle';
  }

  /** Outside a transaction, with every request answered. */
  get atRest(): boolean {
    const { replies } = this;
    return replies.atRest && replies.status === TransactionStatus.Idle && this.unsent === 0;
  }

  /** The holder has been given part of a message. */
  get midMessage(): boolean {
    return this.reader.midMessage;
  }

  /** The backend is slow to read what it is sent. */
  get congested(): boolean {
    return this.backend.link.congested;
  }

  pauseReplies(): void {
    this.backend.link.pause();
  }

  resumeReplies(): void {
    this.backend.link.resume();
  }

  joinPool(entry: unknown): void {
    this.poolEntry = entry;
  }

  /** A pause of the replies ends with the holder that asked for it, since no other would lift it. */
  setHolder(holder: ServerHolder | undefined): void {
    this.holder = holder;
    if (!holder) this.resumeReplies();
  }

  /** A lease begins. */
  passTo(holder: ServerHolder, clientId: number): void {
    this.holder = holder;
    this.lastClientId = clientId;
    this.marks.noteLease();
  }

  noteTransactionEnd(instant: number): void {
    this.mayLeaveBlock = false;
    this.usedAt = instant;
  }

  noteBlockMayEnd(): void {
    this.mayLeaveBlock = true;
  }

  noteBind(): void {
    this.boundInBatch = this.replies.batch;
  }

  requireReset(): void {
    this.needsReset = true;
  }

  requireClose(): void {
    this.closeNeeded = true;
  }

  noteTerminatedByUser(): void {
    this.closeNeeded = this.terminatedByUser = true;
  }

  setResetting(resetting: boolean): void {
    this.resetting = resetting;
  }

  /** The session has been reset, and holds nothing of any client's. */
  noteClean(): void {
    this.lastClientId = undefined;
    this.needsReset = false;
  }

  noteLoginStart(instant: number): void {
    this.loginStartedAt = instant;
  }

  noteLoginDefaults(defaults: LoginDefaults): void {
    this.loginDefaults = defaults;
  }

  noteSettings(settings: Settings): void {
    this.settings = settings;
  }

  noteParameter(name: ByteString, value: ByteString): void {
    this.parameters = this.parameters.with([[name, value]]);
    if (this.parameters.values.size > MAX_PARAMETERS)
      throw new Error('the server reported too many parameters');
  }

  noteDefaultRole(exists: boolean): void {
    this.lacksDefaultRole = !exists;
  }

  setRanOpaque(ranOpaque: boolean): void {
    this.ranOpaque = ranOpaque;
  }

  noteCatalogVersion(version: number): void {
    this.catalogVersion = version;
  }

  /** The sequence values that the backend holds are not those of its present client. */
  noteForeignValues(): void {
    this.drawnBy = 0;
    this.foreignValues = true;
  }

  noteDrawnBy(clientId: number): void {
    this.drawnBy = clientId;
  }

  async initialize(connectQuery: string | null | undefined, required = true): Promise<void> {
    if (!connectQuery) return;
    this.connectQuery = connectQuery;
    try {
      this.settings = this.baseSettings = await runConnectQuery(this, connectQuery);
    } catch (error) {
      if (required || this.closed || !this.atRest) throw error;
      this.log.warn({ reason: messageOf(error) }, 'pool.connect_query failed, and is left out');
      this.connectQuery = undefined;
    }
    if (!this.atRest) throw new PgError('08P01', 'pool.connect_query left a transaction open');
  }

  async check(sql: string): Promise<void> {
    await runQuery(this, toByteString(sql));
    if (!this.atRest) throw new PgError('08P01', 'pool.check_query left a transaction open');
  }

  /** Queues a message, or its head, in the outbox. */
  send(buffer: Buffer, start: number, end: number, handler?: ReplyHandler): void {
    this.replies.expect(buffer[start]!, handler);
    this.unsent = sizeAt(buffer, start) - (end - start);
    outbox.send(this.backend.link, buffer, start, end);
  }

  sendMessage(message: Buffer, handler?: ReplyHandler): void {
    this.send(message, 0, message.length, handler);
  }

  /** Queues several whole messages, which share a handler. */
  sendAll(messages: Buffer, handler: ReplyHandler): void {
    for (let at = 0; at < messages.length; at += sizeAt(messages, at))
      this.replies.expect(messages[at]!, handler);
    outbox.send(this.backend.link, messages, 0, messages.length);
  }

  /** Queues more of the message that `send` began. */
  sendMore(buffer: Buffer, start: number, end: number): void {
    outbox.send(this.backend.link, buffer, start, end);
    this.unsent -= end - start;
    this.resolveDoubt();
  }

  /** After a failed COPY, the reply to a Close that closes nothing shows that no other is due. */
  resolveDoubt(): void {
    if (!this.replies.onlyDoubtfulLeft || this.unsent > 0) return;
    this.sendMessage(FENCE, UNSEEN);
    this.sendMessage(FLUSH);
    this.replies.closeBatch();
  }

  /** Sends messages of the proxy's, once no cancel request can hit them. */
  async sendInternal(
    messages: readonly (readonly [Buffer, ReplyHandler | undefined])[],
  ): Promise<void> {
    while (this.cancelling) await this.cancelling;
    if (this.closed) throw this.failure ?? connectionLost();
    for (const [message, handler] of messages) this.sendMessage(message, handler);
    outbox.flush();
  }

  /** Asks the server to cancel what it is running. If delivery is unsure, the server is not used again. */
  cancel(timeoutMs: number): Promise<void> {
    const signal = timeLimit(timeoutMs);
    const sent = this.backend.cancel(signal).catch((error: unknown) => {
      this.closeNeeded = true;
      this.log.warn({ reason: messageOf(error) }, 'a cancel request could not be delivered');
    });
    this.cancelsInFlight++;
    void sent.then(() => this.cancelsInFlight--);
    const all: Promise<void> = Promise.all([this.cancelling, sent]).then(() => {
      if (this.cancelling === all) this.cancelling = undefined;
    });
    return (this.cancelling = all);
  }

  /** The server has run DISCARD ALL. */
  forgetSession(): void {
    this.settings = Settings.NONE;
    this.statements.clear();
    this.forgetSequences();
  }

  /** The server has run DISCARD SEQUENCES. */
  forgetSequences(): void {
    this.drawnBy = 0;
    this.foreignValues = false;
  }

  /** A holder is told, as of any other loss. Whatever is open is rolled back by the server. */
  close(lingerMs?: number): void {
    if (this.closed) return;
    this.closing = true;
    // Inside a message or a COPY, the goodbye would be taken for data.
    if (this.replies.empty && this.unsent === 0) outbox.send(this.backend.link, TERMINATE);
    outbox.flush();
    this.backend.link.resume();
    this.backend.link.end(lingerMs);
  }

  /** Like `close`, but the backend ends at its next reply, and runs no more of what it was sent. */
  cutOff(): void {
    this.closing = true;
    this.backend.link.reset();
  }

  /** The listener gets the reason, unless we closed it in good order. */
  whenClosed(listener: (error?: PgError) => void): void {
    this.backend.link.whenClosed(() => queueMicrotask(() => listener(this.failure)));
  }

  failReset(error: unknown): void {
    this.fail(connectionLost(`its reset failed: ${messageOf(error)}`));
  }

  /** The connection is gone, or cannot be trusted any more. */
  fail(reason: PgError | undefined): void {
    if (reason && !this.failure) {
      this.failure = reason;
      const { code, operatorNote } = reason;
      this.log.warn(
        {
          code,
          reason: operatorNote ?? reason.message,
          server: this.id,
          backend_pid: this.backend.processId,
        },
        'lost a server connection',
      );
    }
    this.backend.link.destroy();
    const { holder } = this;
    this.holder = undefined;
    const told = this.failure ?? connectionLost();
    this.replies.abandon(told);
    holder?.onServerLost(told);
    outbox.flush();
  }
}
