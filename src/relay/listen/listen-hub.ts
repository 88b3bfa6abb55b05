// The one connection that listens for all clients of a database and role. A client's `Listening` calls
// `join`, `subscribe` and `catchUp`, and is given each read's notifications in its turn.

import type { ByteString } from '../../base/bytes.js';
import { asPgError, PgError } from '../../base/errors.js';
import type { Logger } from '../../base/log.js';
import { memory } from '../../base/memory.js';
import { turns } from '../../base/turns.js';
import type { PoolHandle } from '../../pools/handle.js';
import { HEADER_SIZE, Reply } from '../../protocol/codes.js';
import { FieldReader } from '../../protocol/message.js';
import { ServerConnection } from '../../server/connection.js';
import { runPlainly, runQuery } from '../../server/internal-queries.js';
import type { ServerHolder } from '../../server/reply-reader.js';
import { Settings } from '../../session/settings.js';
import { identifier, type TextRow } from '../../session/sql.js';
import { majorVersion } from '../../session/versions.js';
import { PartitionState } from '../shared.js';
import { Bundler, type Bundle } from './notifications.js';

export interface Subscriber {
  /** All that one read brought for its channels. */
  onNotification(bundles: readonly Bundle[]): void;
  /** Follows each `onNotification`. */
  onNotificationsEnd(): void;
  onHubLost(reason: PgError): void;
}

const PROCESS_ID_BYTES = 4;
/** One subscriber's part of a read is passed on in one step, and may have to be queued for it. */
const READ_BYTES = 16 << 10;

export class ListenHub implements ServerHolder {
  readonly readsRows = false;
  connected = false;
  /** Whether its server was a standby when it connected. */
  readonly onStandby: Promise<boolean>;

  private readonly members = new Set<Subscriber>();
  private readonly channels = new Map<ByteString, Set<Subscriber>>();
  private readonly bundler = new Bundler();
  /** Settles when the last read has reached every subscriber. Nothing is read until then. */
  private fanOut: Promise<void> | undefined;
  private server: ServerConnection | undefined;
  private catchingUp = false;
  private readonly onRoom = (): void => this.readOn();
  private readonly closing = new AbortController();
  private readonly connection: Promise<ServerConnection>;
  /** Statements that go out with the next round trip, and that round trip. */
  private queued: ByteString[] = [];
  private next: Promise<void> | undefined;
  private last: Promise<unknown>;

  private constructor(
    handle: PoolHandle,
    readonly encoding: ByteString,
    log: Logger,
    private readonly onClosed: () => void,
  ) {
    const parameters = Settings.of([
      ['client_encoding', encoding],
      ['application_name', 'scrampool listener'],
    ]);
    this.connection = handle
      .connectDedicated(parameters, this.closing.signal, (reason) => this.onServerLost(reason))
      .then((backend) => {
        const server = new ServerConnection(backend, parameters, log);
        server.setHolder(this);
        backend.link.readLimit = READ_BYTES;
        this.server = server;
        this.connected = true;
        return server;
      });
    this.last = this.onStandby = this.connection.then(setUp);
    this.last.catch((error: unknown) => this.onServerLost(asPgError(error)));
  }

  static join(
    subscriber: Subscriber,
    handle: PoolHandle,
    encoding: ByteString,
    log: Logger,
  ): ListenHub {
    const hubs = handle.scope.state(PartitionState).listenHubs;
    let hub = hubs.get(encoding);
    if (!hub)
      hubs.set(encoding, (hub = new ListenHub(handle, encoding, log, () => hubs.delete(encoding))));
    hub.members.add(subscriber);
    return hub;
  }

  /** The subscription takes effect with the next `catchUp`. */
  subscribe(subscriber: Subscriber, channel: ByteString): void {
    let subscribers = this.channels.get(channel);
    if (!subscribers) {
      this.channels.set(channel, (subscribers = new Set()));
      this.queued.push(`LISTEN ${identifier(channel)}`);
    }
    subscribers.add(subscriber);
  }

  unsubscribe(subscriber: Subscriber, channel: ByteString): void {
    const subscribers = this.channels.get(channel);
    if (!subscribers?.delete(subscriber) || subscribers.size > 0) return;
    this.channels.delete(channel);
    this.queued.push(`UNLISTEN ${identifier(channel)}`);
    // A failure is reported to every member.
    this.catchUp().catch(() => {});
  }

  leave(subscriber: Subscriber): void {
    this.members.delete(subscriber);
    if (this.members.size === 0) this.close();
  }

  /** Resolves when all subscriptions hold, and all that was committed before the call has arrived. */
  catchUp(): Promise<void> {
    this.next ??= this.last.then(async () => {
      const sql = this.queued.join('; ');
      this.queued = [];
      this.last = this.next!;
      this.next = undefined;
      try {
        this.catchingUp = true;
        this.readOn();
        await runQuery(await this.connection, sql);
        this.catchingUp = false;
        await this.fanOut;
      } catch (error) {
        this.onServerLost(asPgError(error));
        throw error;
      }
    });
    return this.next;
  }

  /** Runs a query for one member. Its failure concerns no other. */
  async ask(sql: ByteString): Promise<TextRow[]> {
    // Catching up has the answer read even while notifications are left waiting.
    const [rows] = await Promise.all([runPlainly(await this.connection, sql), this.catchUp()]);
    return rows;
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type !== Reply.Notification) return;
    const channel = new FieldReader(buffer, start + HEADER_SIZE + PROCESS_ID_BYTES, end).string();
    if (this.channels.has(channel)) this.bundler.add(channel, buffer, start, end);
  }

  onRun(): void {}

  onCompletion(): void {}

  onRepliesEnd(): void {
    if (this.bundler.empty) return;
    this.server?.pauseReplies();
    this.fanOut = this.passOn(this.bundler.take()).then(
      () => {
        this.fanOut = undefined;
        this.readOn();
      },
      (error: unknown) => this.onServerLost(asPgError(error)),
    );
  }

  onServerDrain(): void {}

  onServerLost(reason: PgError): void {
    const members = [...this.members];
    this.close();
    for (const member of members) member.onHubLost(reason);
  }

  private async passOn(bundles: readonly Bundle[]): Promise<void> {
    // A subscriber gets all its channels at once, so that it hears them in their order.
    const shares = new Map<Subscriber, Bundle[]>();
    await turns.each(bundles, (bundle) => {
      for (const subscriber of this.channels.get(bundle.channel) ?? []) {
        const share = shares.get(subscriber);
        if (share) share.push(bundle);
        else shares.set(subscriber, [bundle]);
      }
    });
    await turns.each(shares, ([subscriber, share]) => {
      if (!this.members.has(subscriber)) return;
      subscriber.onNotification(share);
      subscriber.onNotificationsEnd();
    });
  }

  /** With the budget full, notifications stay in PostgreSQL's queue, unless a client waits behind them. */
  private readOn(): void {
    if (this.fanOut || this.closing.signal.aborted) return;
    if (memory.full && !this.catchingUp) memory.whenFreed(this.onRoom);
    else this.server?.resumeReplies();
  }

  private close(): void {
    if (this.closing.signal.aborted) return;
    memory.stopWaiting(this.onRoom);
    this.onClosed();
    this.members.clear();
    this.channels.clear();
    this.closing.abort(new PgError('08006', 'the listening connection was closed'));
    this.connection.then(
      (server) => server.close(),
      () => {},
    );
  }
}

/** Returns whether the server is a standby. */
async function setUp(server: ServerConnection): Promise<boolean> {
  if (majorVersion(server.parameters) < 14) {
    const [row] = await runPlainly(server, 'SELECT pg_catalog.pg_is_in_recovery()');
    return row?.[0] === 't';
  }
  // The listening connection is idle however busy its clients are.
  await runQuery(server, 'SET idle_session_timeout = 0');
  return server.parameters.get('in_hot_standby') === 'on';
}
