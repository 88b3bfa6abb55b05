import type pg from 'pg';
import { type Address, type Login, scalar, waitFor } from '../support/index.js';
import { ScenarioClient } from './client.js';
import type { Request } from './requests.js';

/** What really happens in a scenario, once the steps that would wait for a server are left out. */
export type Event =
  | { kind: 'connect'; client: number; parameters: Record<string, string> }
  | { kind: 'send'; client: number; requests: Request[] }
  | { kind: 'crowd'; clients: number[]; requests: Request[] }
  | { kind: 'leave'; client: number; politely: boolean }
  | { kind: 'migrate' };

/** The clients of one run of a scenario, either all direct or all through the pool. */
export class ClientSet {
  readonly clients = new Map<number, ScenarioClient>();
  private connections = 0;
  private migrations = 0;

  constructor(
    private readonly to: Address,
    private readonly login: Login,
    private readonly admin: pg.Client,
  ) {}

  /** Returns what the clients were told. */
  async play(event: Event): Promise<string[]> {
    switch (event.kind) {
      case 'connect': {
        const login = { ...this.login, parameters: event.parameters };
        const client = await ScenarioClient.connect(this.to, login, ++this.connections);
        this.clients.set(event.client, client);
        return client.parameters;
      }
      case 'send':
        return this.clients.get(event.client)!.exchange(event.requests);
      case 'crowd': {
        const clients = event.clients.map((client) => this.clients.get(client)!);
        return (await Promise.all(clients.map((it) => it.exchange(event.requests)))).flat();
      }
      case 'leave':
        this.clients.get(event.client)!.leave(event.politely);
        this.clients.delete(event.client);
        return [];
      case 'migrate':
        await this.retype(++this.migrations % 2 ? 'bigint' : 'int');
        return [];
    }
  }

  /** Drops all clients, waits until their state is gone, and returns what they committed. */
  async end() {
    for (const client of this.clients.values()) client.leave(false);
    await waitFor(async () => {
      const left = await scalar(
        this.admin,
        `SELECT count(*) FROM pg_locks l JOIN pg_database d ON d.oid = l.database
         WHERE datname = current_database() AND locktype = 'advisory'`,
      );
      return left === '0';
    });
    // The lock waits for the transactions that are still open to end, one way or the other.
    const results = await this.admin.query(`
      LOCK ledger;
      WITH gone AS (DELETE FROM ledger RETURNING *) SELECT gone::text FROM gone ORDER BY 1`);
    if (this.migrations % 2) await this.retype('int');
    return [results].flat()[1]!.rows.map((row) => String(row.gone));
  }

  /** A migration that can be undone without a trace in any row description. */
  private retype(type: string) {
    return this.admin.query(`ALTER TABLE evolving ALTER first TYPE ${type}`);
  }
}
