/*
 * Does to clients what PostgreSQL does to backends: finds one by its process id, or all those of a
 * database, and cancels or terminates them, in any worker. An id can also lead to another instance.
 * Whether the caller may do so is for the relay to ask PostgreSQL.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../base/clock.js';
import { causeOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ResolvedDatabase } from '../config/model.js';
import { hostsIdOf } from '../config/resolve.js';
import { issuedProcessId, type CancelKey } from './cancel-key.js';
import type { Client, SessionRole } from './client.js';
import {
  openAnswer,
  openSignal,
  sealAnswer,
  sealSignal,
  type SignalAction,
} from './peer-signal.js';
import type { ClientRegistry } from './registry.js';

/** PostgreSQL's own wait for the sessions of a database to leave, and how often it looks. */
const LEAVE_WAIT_MS = 5000;
const LEAVE_POLL_MS = 100;

/** Clients of one PostgreSQL. Role names mean nothing on another, so no signal crosses over. */
export type Selection = { readonly hostsId: string } & (
  { readonly processId: number } | { readonly dbname: string; readonly except: number }
);

export interface FoundClient {
  readonly role: SessionRole;
  /** Resolves when the signal has had its effect. */
  signal(action: 'cancel' | 'terminate'): Promise<unknown>;
}

/** The other workers. */
export interface SignalSiblings {
  signal(selection: Selection, action: SignalAction): Promise<SessionRole[]>;
  answerPeer(key: CancelKey): Promise<Buffer | undefined>;
}

export interface SignalServices {
  readonly registry: ClientRegistry;
  readonly log: Logger;
  readonly siblings?: SignalSiblings | undefined;
  /** A way to ask each other instance that may have issued this id. */
  peersFor(processId: number): Promise<((key: CancelKey) => Promise<Buffer | undefined>)[]>;
  /** The secret that all instances before this database have, if there is one. */
  sharedSecret(database: ResolvedDatabase): Buffer | undefined;
}

export class Signals {
  constructor(private readonly services: SignalServices) {}

  /** Undefined also where it is not certain whose id this is. */
  async find(database: ResolvedDatabase, processId: number): Promise<FoundClient | undefined> {
    const hostsId = hostsIdOf(database);
    const peers = await this.services.peersFor(processId);
    const secret = this.services.sharedSecret(database);
    const routes = [
      async (action: SignalAction): Promise<SessionRole | undefined> =>
        (await this.send({ hostsId, processId }, action))[0],
    ];
    try {
      for (const ask of peers) {
        if (!secret) throw new Error('the replicas share no secret; set auth.mock_secret_file');
        routes.push(async (action) => {
          const key = sealSignal(secret, hostsId, processId, action);
          return openAnswer(secret, key, await ask(key));
        });
      }
      const roles = await Promise.all(routes.map((route) => route('find')));
      const found = routes.flatMap((route, at) => {
        const role = roles[at];
        return role ? [{ role, signal: route }] : [];
      });
      return found.length === 1 ? found[0] : undefined;
    } catch (error) {
      this.services.log.warn(
        { reason: causeOf(error) },
        'cannot tell whose process id a client has signalled',
      );
      return undefined;
    }
  }

  /** Resolves to the role of each client that was selected, in any worker. */
  async send(selection: Selection, action: SignalAction): Promise<SessionRole[]> {
    const here = this.sendHere(selection, action);
    if ('processId' in selection && (await here).length > 0) return here;
    return (
      await Promise.all([here, this.services.siblings?.signal(selection, action) ?? []])
    ).flat();
  }

  async sendHere(selection: Selection, action: SignalAction): Promise<SessionRole[]> {
    const clients = this.select(selection);
    if (action === 'cancel') await Promise.all(clients.map((client) => client.cancel()));
    if (action === 'terminate')
      await Promise.all(clients.map((client) => client.asBackend!.terminate()));
    return clients.map((client) => client.asBackend!.role);
  }

  /** Resolves to the number of clients that have stayed. */
  async awaitLeaving(selection: Selection, givenUp: () => boolean): Promise<number> {
    const deadline = now() + LEAVE_WAIT_MS;
    for (;;) {
      await sleep(LEAVE_POLL_MS);
      const { length } = await this.send(selection, 'find');
      if (length === 0 || givenUp() || now() >= deadline) return length;
    }
  }

  /** Takes a peer's signal. One for no client of ours, or with a wrong seal, gets no answer. */
  async answerPeer(key: CancelKey): Promise<Buffer | undefined> {
    return (await this.answerPeerHere(key)) ?? this.services.siblings?.answerPeer(key);
  }

  async answerPeerHere(key: CancelKey): Promise<Buffer | undefined> {
    const processId = issuedProcessId(key);
    const database = this.services.registry.find(processId)?.asBackend?.database;
    const secret = database && this.services.sharedSecret(database);
    if (!secret) return undefined;
    const hostsId = hostsIdOf(database);
    const action = openSignal(secret, hostsId, key);
    const [role] = action ? await this.sendHere({ hostsId, processId }, action) : [];
    return role && sealAnswer(secret, key, role);
  }

  private select(selection: Selection): Client[] {
    const { registry } = this.services;
    const isOnServer = (client: Client | undefined): client is Client =>
      client?.asBackend !== undefined && hostsIdOf(client.asBackend.database) === selection.hostsId;
    if ('processId' in selection) return [registry.find(selection.processId)].filter(isOnServer);
    const caller = registry.find(selection.except);
    // Physical replication connects to no database, whatever name it gives.
    const isInDatabase = (client: Client): boolean =>
      client.asBackend?.database.dbname === selection.dbname && client.replication !== 'physical';
    return [...registry].filter(
      (client) => client !== caller && isInDatabase(client) && isOnServer(client),
    );
  }
}
