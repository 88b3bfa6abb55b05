// One client's channels.
//
// The client's LISTEN and UNLISTEN really run on its pooled server, which so decides what commits.
// `prepareFor` has the hub subscribe before they run, so that nothing is missed. What arrives is held
// until the probe has said whether the client listens (`settle`), and `deliver` sends it between
// transactions.

import type { ByteString } from '../../base/bytes.js';
import { PgError } from '../../base/errors.js';
import { memory, outOfMemory, Tally } from '../../base/memory.js';
import type { PoolHandle } from '../../pools/handle.js';
import type { ServerConnection } from '../../server/connection.js';
import { runInternal } from '../../server/internal-queries.js';
import { CHANNELS_COPIED, type SessionReport } from '../../session/probe.js';
import type { Settings } from '../../session/settings.js';
import { identifier } from '../../session/sql.js';
import type { SessionState } from '../../session/state.js';
import type { PendingChanges } from '../../session/changes.js';
import { StateFlag, type Effect } from '../../sql/findings.js';
import type { PooledClient } from '../client.js';
import { Phase } from '../phase.js';
import { ListenHub, type Subscriber } from './listen-hub.js';
import { Backlog, withSenderRenamed, type Bundle } from './notifications.js';
import { recode, Recoder } from './recoder.js';

/** A client that leaves more than this of its notifications unread is dropped. */
const MAX_UNREAD_BYTES = 8 << 20;
export const MAX_CHANNELS = 10_000;
/** A name, and its places in our sets and the hub's. */
const CHANNEL_BYTES = 256;

/** The hub would open only after the pause, and the pause would wait for this transaction. */
const PAUSED = new PgError('57P03', 'cannot start listening while the database is being paused');

interface Listener {
  readonly client: PooledClient;
  readonly handle: PoolHandle;
  readonly state: SessionState;
}

export class Listening implements Subscriber {
  /** The client's channels were copied to the server in a transaction, which may yet be rolled back. */
  copiedInTransaction = false;

  private readonly channels = new Set<ByteString>();
  private readonly tentative = new Set<ByteString>();
  /** Channels that the server has been told of for sure, so that their absence there is an UNLISTEN. */
  private readonly copied = new Set<ByteString>();
  private readonly held = new Backlog();
  private readonly tally = new Tally('channels');
  private hub: ListenHub | undefined;
  private recoder: Recoder | undefined;
  /** Why there is no hub for the LISTEN that is about to run, which is to fail with this. */
  private refusal: PgError | undefined;
  /** A LISTEN or UNLISTEN has been sent whose fate is not known. */
  private undecided = false;
  /** An UNLISTEN has been sent to a server that could not be told the channels first. */
  private unlistenedBlindly = false;
  /** What this server sends, until the transaction has been settled, is the client's own NOTIFY. */
  private sender: ServerConnection | undefined;
  private readonly client: PooledClient;
  private ended = false;

  /** `onEnd` is told when the client has left its last channel. This object is not used after that. */
  constructor(
    private readonly listener: Listener,
    private readonly onEnd: (ended: Listening) => void,
  ) {
    this.client = listener.client;
  }

  /**
   * For a client about to ask for a server. False while it waits for the hub instead: were all
   * servers held by such clients, the limits might leave no room for the hub.
   */
  connectAhead(): boolean {
    if (this.refusal) return true;
    const { client } = this;
    const hub = this.joinHub();
    if (hub.connected) return true;
    client.enter(Phase.AwaitingListener);
    client.meter.startWait();
    const proceed = (): void => {
      if (this.ended || client.phase !== Phase.AwaitingListener) return;
      client.enter(Phase.Idle);
      client.meter.rest();
      client.resumeInput();
      client.flush();
    };
    hub.catchUp().then(proceed, (error: unknown) => {
      // Any other failure ends every member.
      if (!foundNoRoom(hub, error)) return;
      this.refusal = error;
      proceed();
    });
    return false;
  }

  /** The channels that its pooled server may not be listening on. */
  get uncopied(): ByteString[] {
    return [...this.channels].filter((channel) => !this.copied.has(channel));
  }

  /** The encoding that the client's channels are named in. */
  get encoding(): ByteString {
    return this.hub?.encoding ?? encodingOf(this.listener.state.reported);
  }

  get hasTentative(): boolean {
    return this.tentative.size > 0;
  }

  get heldBytes(): number {
    return this.held.bytes + (this.recoder?.bytes ?? 0);
  }

  /** Runs before a statement with these effects. */
  async prepareFor(
    server: ServerConnection,
    effects: readonly Effect[],
    changes: PendingChanges,
  ): Promise<void> {
    const named = effects.flatMap((effect) => (effect.kind === 'listen' ? [effect.channel] : []));
    const wanted = await this.inOurEncoding(server, named);
    const unwanted = unlistened(effects);
    if (wanted.length > 0 && this.listener.handle.pool.paused && !this.hub?.connected) throw PAUSED;
    const { refusal } = this;
    this.refusal = undefined;
    if (refusal && wanted.length > 0) throw refusal;
    this.undecided ||= wanted.length + unwanted.length > 0;
    this.unlistenedBlindly = unwanted.length > 0 && server.replies.failed;
    if (unwanted.length > 0 && !this.unlistenedBlindly) await this.copyChannels(server, unwanted);
    if (server.atRest && effects.some(listsChannelsInBody)) {
      await this.copyChannels(server, [undefined]);
      changes.suspect(StateFlag.Listen);
    }
    if (!this.hasTentative) changes.forgetCommits();
    // To a session that listens already, PostgreSQL gives what comes while a LISTEN is uncommitted.
    const heardCount = this.channels.size > 0 ? this.tentative.size : 0;
    // A standby refuses LISTEN, and the client's own statement is about to hear so.
    if (wanted.length > 0 && !(await this.isStandby(server))) this.subscribe(wanted);
    if (!this.hasTentative) return;
    await this.hub?.catchUp();
    // This statement may be the commit. What came before it is not for a LISTEN that it commits.
    if (changes.committed || this.heldBytes === 0) return;
    this.held.keepOnly(new Set([...this.channels, ...[...this.tentative].slice(0, heardCount)]));
  }

  expectsOwnFrom(server: ServerConnection): boolean {
    return this.sender === server;
  }

  /** Runs before a NOTIFY. What the server's earlier clients sent has its id too, and must arrive first. */
  async expectOwnFrom(server: ServerConnection): Promise<void> {
    if (this.sender === server) return;
    await this.hub?.catchUp();
    this.sender = server;
  }

  /** After `ROLLBACK; UNLISTEN c` in a failed block, where the server could not be told the channels first: tells it, and repeats the commands. */
  async makeUpFor(server: ServerConnection, effects: readonly Effect[]): Promise<void> {
    const unwanted = this.unlistenedBlindly ? unlistened(effects) : [];
    this.unlistenedBlindly = false;
    if (unwanted.length === 0) return;
    await this.copyChannels(server, unwanted);
    await runInternal(server, ...effects.flatMap(commandOf));
  }

  /** Takes in what a transaction has done. A client hears its own NOTIFY before its ReadyForQuery. */
  async settle(server: ServerConnection, report: SessionReport, notified: boolean): Promise<void> {
    const { channelsCopied } = report;
    let added = false;
    if (report.channels) {
      const channels = await this.inOurEncoding(server, report.channels);
      const onServer = new Set(channels);
      const known = channelsCopied ? this.channels : this.copied;
      const gone = [...known, ...this.tentative].filter((channel) => !onServer.has(channel));
      added = this.subscribe(channels.slice(0, MAX_CHANNELS - this.channels.size), false);
      for (const channel of this.tentative) this.channels.add(channel);
      for (const channel of gone) this.drop(channel);
      this.tentative.clear();
      this.copied.clear();
      this.undecided = this.copiedInTransaction = false;
      this.held.keepOnly(this.channels);
      this.countChannels();
    }
    if (this.channels.size === 0) this.clear();
    else if (notified || added) await this.hub?.catchUp();
    this.sender = undefined;
    await this.recodeHeld(encodingOf(server.parameters));
  }

  /**
   * Sends what is held. The client must be between transactions. What it is too slow for can stay, as
   * it gets no server before it has caught up, and so cannot UNLISTEN meanwhile.
   */
  deliver(whileItReads = memory.tight): void {
    if (this.undecided || this.heldBytes === 0) return;
    const { reported, pins } = this.listener.state;
    const converting = this.recodeHeld(encodingOf(reported));
    if (converting) this.recoder?.send();
    else this.held.sendTo(this.client, whileItReads && pins.size === 0);
  }

  deliverIfIdle(): void {
    if (this.client.betweenTransactions) this.deliver(true);
  }

  leaveIfUnused(): void {
    if (this.channels.size + this.tentative.size === 0) this.clear();
  }

  clear(): void {
    for (const channel of [...this.channels, ...this.tentative]) this.drop(channel);
    this.tentative.clear();
    this.held.keepOnly(this.channels);
    this.countChannels();
    this.hub?.leave(this);
    this.hub = undefined;
    this.ended = true;
    this.onEnd(this);
  }

  onNotification(bundles: readonly Bundle[]): void {
    // The client may have left a channel while the hub was serving others.
    const heard = bundles.filter(({ channel }) => this.has(channel));
    const { sender, client } = this;
    if (sender?.clientId !== client.id) return this.held.add(heard);
    const backendId = sender.backend.processId;
    this.held.add(heard.map((each) => withSenderRenamed(each, backendId, client.processId)));
  }

  onNotificationsEnd(): void {
    const { client } = this;
    this.deliverIfIdle();
    client.flush();
    if (this.heldBytes + client.unreadBytes <= MAX_UNREAD_BYTES) return;
    client.terminate(
      new PgError('54000', 'terminating connection because it has too many unread notifications', {
        detail: `scrampool holds at most ${MAX_UNREAD_BYTES >> 20} MiB of them for one client.`,
      }),
    );
  }

  onHubLost(reason: PgError): void {
    const { hub } = this;
    this.hub = undefined;
    // No LISTEN has committed, so nothing is missed: only the one that waits for the hub fails.
    if (hub && foundNoRoom(hub, reason) && this.channels.size === 0) return this.tentative.clear();
    this.client.terminate(
      new PgError(
        reason.code,
        `the connection that listens for this session was lost: ${reason.message}`,
        {
          hint: 'Notifications may have been missed. Reconnect, and LISTEN again.',
        },
      ),
    );
  }

  /** Before PostgreSQL 14 a server does not report it, and asking could disturb the transaction. */
  private async isStandby(server: ServerConnection): Promise<boolean> {
    const reported = server.parameters.get('in_hot_standby');
    if (reported !== undefined || this.client.ended) return reported === 'on';
    return this.joinHub().onStandby;
  }

  /** Returns whether any channel was new. */
  private subscribe(channels: readonly ByteString[], bounded = true): boolean {
    const { client } = this;
    const fresh = channels.filter((channel) => !this.has(channel));
    if (fresh.length === 0 || client.ended) return false;
    if (bounded && this.channels.size + this.tentative.size + fresh.length > MAX_CHANNELS) {
      throw new PgError('54000', 'too many channels in this session', {
        detail: `scrampool listens on at most ${MAX_CHANNELS} channels for one client.`,
      });
    }
    if (bounded && !memory.mayKeep(this.tally.bytes, fresh.length * CHANNEL_BYTES))
      throw outOfMemory('more channels');
    const hub = this.joinHub();
    for (const channel of fresh) {
      this.tentative.add(channel);
      hub.subscribe(this, channel);
    }
    this.countChannels();
    return true;
  }

  private joinHub(): ListenHub {
    const { handle, client } = this.listener;
    return (this.hub ??= ListenHub.join(this, handle, this.encoding, client.log));
  }

  /** Undefined if the client can have its notifications as they are. */
  private recodeHeld(encoding: ByteString): Promise<void> | undefined {
    const { hub, client } = this;
    if (!hub || this.undecided || (hub.encoding === encoding && !this.recoder?.bytes))
      return undefined;
    this.recoder ??= new Recoder(client, () => {
      this.deliverIfIdle();
      client.flush();
    });
    this.recoder.take(this.held, hub, encoding);
    return this.recoder.done;
  }

  private async inOurEncoding(
    { parameters }: ServerConnection,
    names: readonly ByteString[],
  ): Promise<readonly ByteString[]> {
    const { hub } = this;
    return hub ? recode(hub, names, encodingOf(parameters), hub.encoding) : names;
  }

  private async listenOn(
    server: ServerConnection,
    channels: readonly ByteString[],
    ...first: string[]
  ): Promise<void> {
    const { hub } = this;
    const names = hub
      ? await recode(hub, channels, hub.encoding, encodingOf(server.parameters))
      : channels;
    await runInternal(server, ...first, ...names.map(listen));
  }

  /** UNLISTEN needs something to act on. No name stands for all channels. */
  private async copyChannels(
    server: ServerConnection,
    names: (ByteString | undefined)[],
  ): Promise<void> {
    if (server.atRest) {
      const named = names.includes(undefined)
        ? [...this.channels]
        : await this.inOurEncoding(server, names as ByteString[]);
      const needed = named.filter((name) => this.channels.has(name) && !this.copied.has(name));
      if (needed.length > 0) await this.listenOn(server, needed);
      for (const channel of needed) this.copied.add(channel);
    } else if (this.channels.size > this.copied.size) {
      // A rollback to a savepoint may have undone an earlier copy, along with its marker.
      const [row] = this.copiedInTransaction
        ? await runInternal(server, `SHOW ${CHANNELS_COPIED}`)
        : [];
      if (row?.[0] === 'on') return;
      await this.listenOn(server, this.uncopied, `SET ${CHANNELS_COPIED} = 'on'`);
      this.copiedInTransaction = true;
    }
  }

  private drop(channel: ByteString): void {
    this.channels.delete(channel);
    this.hub?.unsubscribe(this, channel);
  }

  private has(channel: ByteString): boolean {
    return this.channels.has(channel) || this.tentative.has(channel);
  }

  private countChannels(): void {
    this.tally.set((this.channels.size + this.tentative.size) * CHANNEL_BYTES);
  }
}

function encodingOf(parameters: Settings): ByteString {
  return parameters.get('client_encoding') ?? 'UTF8';
}

function foundNoRoom(hub: ListenHub, error: unknown): error is PgError {
  return !hub.connected && error instanceof PgError && error.code === '53300';
}

/** A body cannot be edited as a client's text is, so the server really has to listen. */
export function listsChannelsInBody(effect: Effect): boolean {
  return effect.kind === 'inspect' && effect.view === 'pg_listening_channels' && effect.nested;
}

function listen(channel: ByteString): ByteString {
  return `LISTEN ${identifier(channel)}`;
}

function commandOf(effect: Effect): ByteString[] {
  if (effect.kind === 'listen') return [listen(effect.channel)];
  if (effect.kind !== 'unlisten') return [];
  return [`UNLISTEN ${effect.channel === undefined ? '*' : identifier(effect.channel)}`];
}

function unlistened(effects: readonly Effect[]): (ByteString | undefined)[] {
  return effects.flatMap((effect) => (effect.kind === 'unlisten' ? [effect.channel] : []));
}
