// What pooled and replication clients share: their phase, the end of the login, and the end of the connection.

import type { ActivityLedger } from '../activity/ledger.js';
import { NO_BYTES, toText } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { logOf, type Client, type Login, type VirtualBackend } from '../clients/client.js';
import type { ClientRegistry } from '../clients/registry.js';
import { timedOut } from '../login/errors.js';
import type { Link, LinkAddresses } from '../net/link.js';
import { outbox } from '../net/outbox.js';
import type { PoolHandle } from '../pools/handle.js';
import { TransactionStatus } from '../protocol/codes.js';
import { backendKeyData, errorResponse, isFatal, readyForQuery } from '../protocol/replies.js';
import type { ServerConnection } from '../server/connection.js';
import { formatFingerprint } from '../sql/fingerprint.js';
import type { Neighbours } from './other-clients.js';
import { Phase, transition, type ClientPhase } from './phase.js';
import type { AskSiblings } from './sibling-values.js';

export interface RelayServices extends Neighbours {
  /** Absent without other workers. */
  readonly askSiblings?: AskSiblings | undefined;
  readonly registry: ClientRegistry;
  readonly ledger: ActivityLedger;
}

const TERMINATED = new PgError('57P01', 'terminating connection due to administrator command');
const READY_IDLE = readyForQuery(TransactionStatus.Idle);

export abstract class ConnectedClient {
  readonly id: number;
  readonly user: string;
  readonly database: string;
  readonly addresses: LinkAddresses;
  readonly replication: Client['replication'];
  readonly connectedAt: number;
  /** As in its BackendKeyData. */
  processId = 0;
  requestedAt: number;
  phase: ClientPhase = Phase.Starting;

  protected readonly link: Link;
  private readonly processLog: Logger;
  private readonly loginDeadline: number;
  private unsent: Buffer;

  constructor(
    login: Login,
    protected readonly handle: PoolHandle,
    protected readonly registry: ClientRegistry,
  ) {
    this.id = login.id;
    this.user = login.user;
    this.database = login.database;
    this.addresses = login.addresses;
    this.replication = login.replication;
    this.connectedAt = this.requestedAt = login.connectedAt;
    this.link = login.link;
    this.processLog = login.log;
    this.loginDeadline = login.deadline;
    this.unsent = login.unsent;
  }

  /** The client has been sent part of a message, so nothing else can be said to it. */
  protected abstract get midReply(): boolean;
  protected abstract get asClient(): Client;
  /** The pooled server that it has to itself. */
  protected abstract get ownServer(): ServerConnection | undefined;
  protected abstract leaveServer(lastPhase: ClientPhase): void;

  get log(): Logger {
    return logOf(this.processLog, this);
  }

  get ended(): boolean {
    return this.phase === Phase.Ended;
  }

  /** The only way in which the phase changes. */
  enter(phase: ClientPhase): void {
    this.phase = transition(this.phase, phase);
  }

  get asBackend(): VirtualBackend {
    const { pool, oid } = this.handle;
    const database = pool.resolved;
    const role = { name: pool.user, oid: database.force_user === undefined ? oid : undefined };
    return { database, role, terminate: () => this.terminateForUser() };
  }

  terminate(reason: PgError): void {
    if (this.ended) return;
    // A server's ERROR can quote the client's statement.
    const mayQuote = reason.fields && !isFatal(reason) && this.phase !== Phase.Starting;
    const cause = mayQuote ? 'an error from the server' : reason.message;
    this.log[reason.code === '57P01' ? 'info' : 'warn'](
      {
        ...this.logFields,
        code: reason.code,
        reason: reason.operatorNote ?? cause,
        ...(reason.code === 'XX000' && { err: reason.cause }),
      },
      this.phase === Phase.Starting ? 'login failed' : 'closing a client connection',
    );
    if (!this.midReply) {
      outbox.send(this.link, this.unsent);
      outbox.send(this.link, errorResponse('FATAL', reason));
    }
    this.end();
  }

  end(): void {
    if (this.ended) return;
    const lastPhase = this.phase;
    this.enter(Phase.Ended);
    outbox.flush();
    this.link.end();
    this.registry.remove(this.asClient);
    this.leaveServer(lastPhase);
    this.handle.leave();
    outbox.flush();
    if (!this.processLog.isLevelEnabled('info')) return;
    this.log.info({ seconds: Math.round(now() - this.connectedAt) / 1000 }, 'client disconnected');
  }

  /** What finds the client's work in `pg_stat_activity` and in SHOW QUERIES. */
  protected get logFields(): object {
    const { applicationName, activity } = this.asClient;
    return {
      application: toText(applicationName),
      backend_pid: activity?.processId,
      fingerprint: activity?.query && formatFingerprint(activity.query.fingerprint),
    };
  }

  /** Returns the last messages of the login. */
  protected enrol(login: Login): Buffer {
    const { processId, secretKey } = this.registry.add(this.asClient, login.protocolMinor);
    this.processId = processId;
    this.handle.attach(this.asClient);
    return backendKeyData(processId, secretKey);
  }

  protected finishLogin(...messages: readonly Buffer[]): void {
    this.enter(Phase.Idle);
    for (const message of [this.unsent, ...messages, READY_IDLE]) outbox.send(this.link, message);
    this.unsent = NO_BYTES;
    outbox.flush();
  }

  protected checkLoginDeadline(instant: number): void {
    if (this.phase !== Phase.Starting || instant < this.loginDeadline) return;
    this.terminate(timedOut('no server connection was to be had'));
  }

  private async terminateForUser(): Promise<void> {
    const server = this.ownServer;
    server?.noteTerminatedByUser();
    this.terminate(TERMINATED);
    if (server) await new Promise((resolve) => server.whenClosed(resolve));
  }
}
