/**
 * Which clients a process may close once it has left its sockets to a successor. A client that
 * connects for one transaction must never see the upgrade, so none is closed until it has shown that
 * it means to stay: by idling, or by beginning another transaction after its grace.
 */
import { now } from '../base/clock.js';
import type { Client } from '../clients/client.js';
import { PooledClient } from '../relay/client.js';
import { Phase } from '../relay/phase.js';

const GRACE_MS = 2000;
/** A connection that says nothing must not hold up the exit for `listen.login_timeout`. */
const LOGINS_MS = 5000;

interface Stay {
  /** A wait for a server that begins before this does not use up the grace. */
  readonly firstGraceEnd: number;
  graceEnd: number;
  /** The end of the transaction after which the client was first seen at rest, after its grace. */
  restedAt?: number;
}

export class HandOver {
  private readonly began = now();
  private readonly stays = new WeakMap<Client, Stay>();

  /** Without `servesQueue`, as after INT, clients that wait for a server are spared only briefly. */
  constructor(private readonly servesQueue: boolean) {}

  /** Connections that were accepted, and have not logged in yet, are still waited for. */
  get awaitsLogins(): boolean {
    return now() - this.began < LOGINS_MS;
  }

  /** To be asked often. */
  spares(client: Client): boolean {
    if (!(client instanceof PooledClient)) return false;
    const instant = now();
    const { idleSince, transactionSince, waitingSince } = client.meter;
    const { waiting } = client;
    if (client.phase === Phase.Starting) return this.servesQueue || this.awaitsLogins;
    let stay = this.stays.get(client);
    const graceEnd = instant + GRACE_MS;
    if (!stay) this.stays.set(client, (stay = { firstGraceEnd: graceEnd, graceEnd }));
    if (waiting && this.servesQueue && waitingSince < stay.firstGraceEnd) {
      stay.graceEnd = graceEnd;
      return true;
    }
    if (waiting) return instant - waitingSince < GRACE_MS;
    if (!client.betweenTransactions) return transactionSince < stay.graceEnd;
    if (instant - idleSince >= GRACE_MS) return false;
    return instant < stay.graceEnd || (stay.restedAt ??= idleSince) === idleSince;
  }
}
