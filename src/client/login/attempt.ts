import { setTimeout as sleep } from 'node:timers/promises';
import { networkOf, type Penalty } from '../../auth/throttle.js';
import { NO_BYTES } from '../../base/bytes.js';
import { now } from '../../base/clock.js';
import { Refusal } from '../../base/refusal.js';
import type { LinkAddresses } from '../../net/link.js';
import { LinkReader } from '../../net/reader.js';
import type { SocketLink } from '../../net/socket-link.js';
import type { TlsSession } from '../../net/tls-accept.js';
import type { DoorSettings } from './door-settings.js';
import type { LoginMethod } from './login.js';

/** One connection, from its acceptance until it is handed over or closed. */
export class Attempt {
  readonly connectedAt = now();
  readonly deadline: number;
  readonly reader: LinkReader;
  addresses: LinkAddresses;
  tls: TlsSession | undefined;
  /** Known once the startup packet has come. Until then, the peer is owed no error message. */
  names: { readonly user: string; readonly database: string } | undefined;
  method: LoginMethod | undefined;
  /** The HBA rule that applied. */
  rule: string | undefined;

  /** Why it was given up. */
  aborted: Error | undefined;

  private controller: AbortController | undefined;
  private unsent = NO_BYTES;

  constructor(
    readonly id: number,
    readonly link: SocketLink,
    /** Those in force when it connected. */
    readonly settings: DoorSettings,
  ) {
    this.deadline = this.connectedAt + (settings.config.listen.login_timeout || Infinity);
    this.addresses = link.addresses();
    this.reader = new LinkReader(link);
  }

  /** Made on demand: a signal keeps all that its listeners reach alive until a full collection. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.aborted) this.controller.abort(this.aborted);
    return this.controller.signal;
  }

  /** The network that it comes from, by which logins take turns and are throttled. */
  get origin(): string {
    return networkOf(this.addresses.address);
  }

  /** Keeps the message for the next write. */
  queue(message: Buffer): void {
    this.unsent = this.unsent.length === 0 ? message : Buffer.concat([this.unsent, message]);
  }

  send(message: Buffer): void {
    this.queue(message);
    this.link.write(this.takeUnsent());
  }

  takeUnsent(): Buffer {
    const { unsent } = this;
    this.unsent = NO_BYTES;
    return unsent;
  }

  /** Waits, but leaves half of the time to the deadline, so a penalty never fails a login. */
  async serve(penalty: Penalty): Promise<void> {
    try {
      const ms = Math.max(0, Math.min(penalty.ms, (this.deadline - now()) / 2));
      await sleep(ms, undefined, { signal: this.signal });
    } catch {
      throw this.signal.reason;
    } finally {
      penalty.end();
    }
  }

  /** Makes whatever the login is waiting for fail. */
  abort(reason: Error): void {
    this.aborted ??= reason;
    this.reader.interrupt(reason);
    this.controller?.abort(reason);
    if (!this.names || !(reason instanceof Refusal)) this.link.destroy();
  }
}
