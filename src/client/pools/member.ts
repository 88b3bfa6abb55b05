import type { Refusal } from '../../base/refusal.js';
import { Ticket } from '../../pool/contract.js';
import type { Backend } from '../../server/backend.js';
import type { ServerConnection } from '../../server/connection.js';
import type { Settings } from '../../session/settings.js';
import type { Client } from '../client.js';
import type { Lane } from './lane.js';
import type { Membership, RolePool, ServerRequest } from './membership.js';

export class Member implements Membership {
  client: Client | undefined = undefined;
  private ticket: Ticket<ServerRequest> | undefined = undefined;

  /** `user` and `oid` are those of the login, which under `force_user` is not the pool's role. */
  constructor(
    readonly pool: RolePool,
    private readonly lane: Lane,
    readonly user: string,
    readonly oid: number | undefined,
    readonly byPassword: boolean,
  ) {}

  get scope(): object {
    return this.lane.scope;
  }

  get waiting(): number {
    return this.lane.servers.waiting;
  }

  tryAcquire(request: ServerRequest): ServerConnection | undefined {
    return this.lane.servers.tryAcquire(request);
  }

  enqueue(request: ServerRequest): void {
    const ticket = (this.ticket ??= new Ticket(request));
    ticket.request = request;
    this.lane.servers.enqueue(ticket);
  }

  withdraw(request: ServerRequest): void {
    if (this.ticket?.request === request) this.lane.servers.withdraw(this.ticket);
  }

  release(server: ServerConnection): void {
    this.lane.servers.release(server);
  }

  mayKeep(server: ServerConnection): boolean {
    return this.lane.servers.mayKeep(server);
  }

  connectDedicated(
    parameters: Settings,
    signal: AbortSignal,
    onRetire: (reason: Refusal) => void,
  ): Promise<Backend> {
    return this.lane.connectDedicated(parameters, signal, onRetire);
  }

  attach(client: Client): void {
    this.client = client;
  }

  leave(): void {
    if (this.ticket) this.lane.servers.withdraw(this.ticket);
    this.lane.remove(this);
  }
}
