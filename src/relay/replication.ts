import type { ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import type { Client, ClientState, Login } from '../clients/client.js';
import type { Link, LinkHandler } from '../net/link.js';
import { HEADER_SIZE } from '../protocol/codes.js';
import { Framer } from '../protocol/framer.js';
import type { Backend } from '../server/backend.js';
import { NO_PINS } from '../session/pins.js';
import { Settings } from '../session/settings.js';
import { allParameters } from './parameter-reports.js';
import { ConnectedClient } from './connected-client.js';

const CANCEL_WAIT_MS = 10_000;

/** A replication client. It has a server of its own, and its bytes pass through untouched. */
export class ReplicationClient extends ConnectedClient implements Client {
  readonly serverId = undefined;
  readonly preparedStatements = 0;
  readonly pins = NO_PINS;

  protected readonly ownServer = undefined;

  private backend: Backend | undefined;
  private readonly leaving = new AbortController();
  /** Follows the server's messages, only to know where a FATAL of ours may go. */
  private readonly replies = new Framer({
    headSize: () => HEADER_SIZE,
    onFrame: () => true,
    onPiece: () => {},
  });

  get state(): ClientState {
    return this.backend ? 'active' : 'waiting';
  }

  get applicationName(): ByteString {
    return this.backend?.parameters.get('application_name') ?? '';
  }

  protected get midReply(): boolean {
    return this.replies.midMessage || this.replies.heldBytes > 0;
  }

  protected get asClient(): Client {
    return this;
  }

  async start(login: Login): Promise<void> {
    const keyData = this.enrol(login);
    this.link.whenClosed(() => this.end());
    const kind = login.replication === 'logical' ? 'database' : 'true';
    const parameters = Settings.of([...login.parameters, ['replication', kind]]);
    const retire = (reason: PgError): void => this.terminate(reason);
    const backend = await this.handle.connectDedicated(parameters, this.leaving.signal, retire);
    if (this.ended) return backend.link.end();
    this.backend = backend;
    this.finishLogin(...backend.notices, allParameters(Settings.of(backend.parameters)), keyData);

    const { traffic } = this.handle.pool;
    this.pipe(backend.link, this.link, backend.unread, (buffer, start, end) => {
      traffic.bytesSent += end - start;
      this.replies.feed(buffer, start, end);
    });
    this.pipe(this.link, backend.link, login.unread, (_buffer, start, end) => {
      traffic.bytesReceived += end - start;
      this.requestedAt = now();
    });
  }

  async cancel(): Promise<void> {
    const waitMs = this.handle.pool.settings.timeouts.cancel_wait || CANCEL_WAIT_MS;
    await this.backend?.cancel(AbortSignal.timeout(waitMs)).catch(() => {
      this.log.warn('a cancel request could not be delivered');
    });
  }

  /** A stream never rests, and its client resumes from where it got to. */
  terminateWhenIdle(reason: PgError): void {
    this.terminate(reason);
  }

  sweep(instant: number): void {
    this.checkLoginDeadline(instant);
  }

  protected leaveServer(): void {
    this.leaving.abort(new PgError('08006', 'the client has left'));
    this.backend?.link.end();
  }

  private pipe(from: Link, to: Link, unread: Buffer, observe: LinkHandler['onData']): void {
    from.handler = {
      onData(buffer, start, end) {
        observe(buffer, start, end);
        to.write(buffer, start, end);
        if (to.congested) from.pause();
      },
      onDrain: () => to.resume(),
      onClose: () => this.end(),
    };
    from.readLimit = Infinity;
    from.resume();
    from.handler.onData(unread, 0, unread.length);
  }
}
