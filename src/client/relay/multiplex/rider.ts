import { Refusal } from '../../../base/refusal.js';
import type { ServerConnection } from '../../../server/connection.js';
import { isLoneSelect, loneRequestAt } from '../../../session/lone-read.js';
import type { Statement } from '../../../session/statement.js';
import type { Suspect } from '../../../session/suspect.js';
import { CANCELED } from '../lease.js';
import type { ClientSession } from '../session.js';
import type { Convoy } from './convoy.js';
import { Dispatcher } from './dispatcher.js';

/** A shared server is never paused for one client, so one with more than this unread is dropped. */
const MAX_UNREAD_BYTES = 8 << 20;

/** One client's part in multiplexing. Its read stays in its input until its convoy has a server. */
export class Rider {
  convoy: Convoy | undefined;
  /** The server to which the forwarder is to send the read now. */
  boarding: ServerConnection | undefined;
  shape = 0;
  wantsCancel = false;

  private statement: Statement | undefined;
  /** The read at hand runs on a server of its own. If on trial, how it goes decides its standing. */
  private alone = false;
  private trialFrom: number | undefined;

  constructor(readonly client: ClientSession) {}

  /** Its read has been sent. */
  get riding(): boolean {
    return this.convoy?.server !== undefined;
  }

  /** Offered the first message of a transaction. True if that now waits in a convoy. */
  join(found: Suspect, buffer: Buffer, start: number, available: number): boolean {
    const { client } = this;
    if (this.alone || client.meter.waitingSince !== 0) return false;
    const name = loneRequestAt(buffer, start, available);
    if (name === undefined) return false;
    const statement = (this.statement =
      name === '' ? undefined : client.session.statements.get(name));
    if (name !== '' && (!statement || statement.fromSql)) return false;
    const suspect = statement?.source.suspect ?? found;
    if (!isLoneSelect(suspect)) return false;
    this.shape = suspect.shape;
    const dispatcher = Dispatcher.of(client.membership);
    if (!dispatcher.standing.has(this.shape)) {
      this.alone = true;
      this.trialFrom = client.bytesSent;
      return false;
    }
    client.meter.waitingSince = client.requestedAt;
    this.convoy = dispatcher.add(this);
    return true;
  }

  /** A request that had a server of its own has been answered. */
  ranAlone(durationMs: number, changedSession: boolean): void {
    const { client, trialFrom } = this;
    this.reset();
    if (trialFrom === undefined) return;
    const { standing } = Dispatcher.of(client.membership);
    if (changedSession) standing.bar(this.shape);
    else standing.record(this.shape, durationMs, client.bytesSent - trialFrom);
  }

  reset(): void {
    this.alone = false;
    this.trialFrom = undefined;
  }

  canRunOn(server: ServerConnection): boolean {
    const { statement } = this;
    const { session } = this.client;
    if (!server.parameters.equals(session.reported)) return false;
    return (
      !statement ||
      server.statements.find(session.parseContext.keyOf(statement), statement) !== undefined
    );
  }

  board(server: ServerConnection, instant: number): void {
    const { client } = this;
    const { traffic } = client.membership.pool;
    traffic.multiplexedQueries++;
    client.meter.endWait(traffic, instant);
    this.boarding = server;
    client.resumeInput();
    // Half a request would be completed, and committed, by the next rider's.
    if (this.boarding) server.fail(new Refusal('08P01', 'a multiplexed request was malformed'));
  }

  goAlone(server: ServerConnection | undefined): void {
    const { client } = this;
    this.convoy = undefined;
    this.alone = true;
    if (server) client.lease.take(server);
    else client.meter.rest();
    client.resumeInput();
  }

  receive(buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    client.send(buffer, start, end);
    if (client.link.congested && client.link.queuedBytes > MAX_UNREAD_BYTES) {
      client.log.warn(
        { limit: MAX_UNREAD_BYTES },
        'closing a client that does not read its multiplexed result',
      );
      client.end();
    }
  }

  /** Takes the ReadyForQuery. */
  arrive(buffer: Buffer, start: number, end: number): void {
    const { client } = this;
    this.convoy = undefined;
    this.wantsCancel = false;
    client.meter.endQuery(client.membership.pool.traffic, false, false);
    client.listening?.deliver();
    client.send(buffer, start, end);
    if (client.dismissal) client.terminate(client.dismissal);
    else client.resumeInput();
  }

  cancel(): Promise<void> | undefined {
    if (this.riding) {
      this.wantsCancel = true;
      return this.convoy?.cancelIfSafe();
    }
    this.leave();
    this.client.forwarder.declineQueued(CANCELED);
    return undefined;
  }

  leave(): void {
    const { convoy } = this;
    this.convoy = undefined;
    convoy?.remove(this);
  }
}
