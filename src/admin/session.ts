// One connection to the console. `ConsoleSession` reads its messages, has protocol.ts answer them, and
// passes each command to `Execute`, which may run in the workers' parent.

import { setImmediate as nextTurn } from 'node:timers/promises';
import type { WatchedSession } from '../auth/credentials.js';
import type { ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { asPgError, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { logOf, type Authenticated, type Client, type ClientState } from '../clients/client.js';
import type { ClientRegistry } from '../clients/registry.js';
import type { Link, LinkAddresses } from '../net/link.js';
import { LinkClosedError, LinkReader } from '../net/reader.js';
import { Frontend, TransactionStatus } from '../protocol/codes.js';
import { backendKeyData, errorResponse, readyForQuery } from '../protocol/replies.js';
import type { ProxyCommand } from './command.js';
import { ConsoleProtocol } from './protocol.js';
import { DriverSettings } from './driver-settings.js';
import type { Execute } from './execute.js';
import type { Result } from './result.js';
import { tableNamed } from './tables/index.js';

const MAX_CONSOLE_MESSAGE_BYTES = 16 * 1024;
/** A long table goes out in pieces of this size, between which other clients get their turn. */
const FLUSH_BYTES = 64 * 1024;

export class ConsoleSession implements Client {
  readonly id: number;
  readonly user: string;
  readonly database: string;
  readonly addresses: LinkAddresses;
  readonly connectedAt: number;
  /** For `auth.disconnect_revoked`. */
  readonly watched: WatchedSession;
  readonly replication = 'none';
  readonly serverId = undefined;
  readonly pins = new Map<string, number>();
  state: ClientState = 'idle';
  requestedAt = now();

  private readonly link: Link;
  private readonly log: Logger;
  private readonly settings: DriverSettings;
  private readonly protocol: ConsoleProtocol;
  private output: Buffer[] = [];
  private outputBytes = 0;
  private onWritable: (() => void) | undefined;
  private stopWaiting: ((reason: Error) => void) | undefined;
  private closeReason: PgError | undefined;

  constructor(
    login: Authenticated,
    registry: ClientRegistry,
    private readonly execute: Execute,
  ) {
    ({ id: this.id, user: this.user, database: this.database, link: this.link } = login);
    ({ addresses: this.addresses, connectedAt: this.connectedAt } = login);
    this.log = logOf(login.log, login);
    this.watched = {
      database: undefined,
      user: login.user,
      oid: undefined,
      byPassword: login.method !== 'cert' && login.method !== 'trust',
      end: (reason) => this.terminate(reason),
    };
    this.settings = new DriverSettings(login.parameters);
    this.protocol = new ConsoleProtocol(
      {
        describe: (command) =>
          command.kind === 'show'
            ? (this.settings.describe(command.name) ?? tableNamed(command.name).columns)
            : undefined,
        execute: (command) => this.run(command),
      },
      (bytes) => this.send(bytes),
    );

    const { processId, secretKey } = registry.add(this, login.protocolMinor);
    this.link.whenClosed(() => registry.remove(this));
    this.output = [
      login.unsent,
      ...this.settings.statuses(),
      backendKeyData(processId, secretKey),
      readyForQuery(TransactionStatus.Idle),
    ];
    void this.serve(this.openReader(login.unread));
  }

  get applicationName(): ByteString {
    return this.settings.applicationName;
  }

  get preparedStatements(): number {
    return this.protocol.preparedStatements;
  }

  cancel(): Promise<void> {
    this.stopWaiting?.(
      new PgError('57014', 'canceling statement due to user request', {
        detail: 'Only the wait was canceled: the command stays in force.',
      }),
    );
    return Promise.resolve();
  }

  terminate(reason: PgError): void {
    this.link.write(errorResponse('FATAL', reason));
    this.link.end();
  }

  terminateWhenIdle(reason: PgError): void {
    if (this.state === 'idle') this.terminate(reason);
    else this.closeReason = reason;
  }

  /** The console has no timeouts. */
  sweep(): void {}

  private openReader(unread: Buffer): LinkReader {
    const reader = new LinkReader(this.link);
    reader.onData(unread, 0, unread.length);
    this.link.handler = {
      onData: (buffer, start, end) => reader.onData(buffer, start, end),
      onDrain: () => this.onWritable?.(),
      onClose: (error) => {
        reader.onClose(error);
        this.onWritable?.();
        this.stopWaiting?.(new LinkClosedError(error));
      },
    };
    return reader;
  }

  private async serve(reader: LinkReader): Promise<void> {
    try {
      await this.flush();
      while (!this.link.closed) {
        this.state = 'idle';
        if (this.closeReason) return this.terminate(this.closeReason);
        const { type, body } = await reader.readMessage(MAX_CONSOLE_MESSAGE_BYTES);
        if (type === Frontend.Terminate || this.link.closed) break;
        this.state = 'active';
        this.requestedAt = now();
        await this.protocol.receive(type, body);
        await this.flush();
      }
      this.link.end();
    } catch (error) {
      if (error instanceof LinkClosedError) return;
      this.log.warn({ err: error }, 'closing a console connection');
      this.terminate(asPgError(error));
    }
  }

  private async run(command: ProxyCommand): Promise<Result> {
    const own = this.settings.answer(command);
    if (own) {
      if (command.kind === 'set') this.output.push(...this.settings.statuses());
      return own;
    }
    if (this.link.closed) throw new LinkClosedError();
    const caller = { id: this.id, user: this.user };
    try {
      return await new Promise<Result>((resolve, reject) => {
        this.stopWaiting = reject;
        this.execute(command, caller).then(resolve, reject);
      });
    } finally {
      this.stopWaiting = undefined;
    }
  }

  private async send(bytes: Buffer): Promise<void> {
    this.output.push(bytes);
    this.outputBytes += bytes.length;
    if (this.outputBytes >= FLUSH_BYTES) await this.flush();
  }

  private async flush(): Promise<void> {
    if (this.output.length > 0) this.link.write(Buffer.concat(this.output));
    this.output = [];
    this.outputBytes = 0;
    await (this.link.congested && !this.link.closed
      ? new Promise<void>((resolve) => (this.onWritable = resolve))
      : nextTurn());
  }
}
