// Finds out whether a commit on a server's host waits for a synchronous standby.
//
// The server itself is busy whenever this matters, and a reload can change the setting in the middle
// of a statement. So `mayExist` asks the host at that moment, on another connection. The host's last
// answer stands only if no connection is to be had.

import { setTimeout as sleep } from 'node:timers/promises';
import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import { causeOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ResolvedDatabase } from '../config/model.js';
import { hostsIdOf, wantsPrimary } from '../config/resolve.js';
import type { Backend } from '../server/backend.js';
import type { ServerConnection } from '../server/connection.js';
import { runPlainly } from '../server/internal-queries.js';

export const HAS_STANDBYS_SQL =
  "SELECT pg_catalog.current_setting('synchronous_standby_names', true) OPERATOR(pg_catalog.<>) '' " +
  'AND NOT pg_catalog.pg_is_in_recovery() AS synchronous';

export const MAX_HOSTS = 10_000;
const ASK_LIMIT_MS = 5000;
/** How long a new answer is waited for when there is an old answer. */
const PATIENCE_MS = 1000;
/** Where there is no lookup connection, a new server renews an answer that is older than this. */
const RENEW_MS = 1000;

/** Runs SQL on a database's lookup connection. */
type LookUp = (
  database: ResolvedDatabase,
  sql: string,
  signal: AbortSignal,
) => Promise<Record<string, unknown>[]>;

/** A way to ask through a pool, for a host that has no lookup connection. */
interface PoolAccess {
  /** False if a new connection would lead to another host, which has taken the backend's place. */
  readonly isCurrent: boolean;
  borrow(signal: AbortSignal): Promise<{ server: ServerConnection; end(): void } | undefined>;
}

/** Tells the machines of one entry apart, also those behind one name. */
export function hostKeyOf(
  database: ResolvedDatabase,
  { addresses }: Pick<Backend, 'addresses'>,
): string {
  return `${hostsIdOf(database)} ${addresses.address} ${addresses.port}`;
}

export class SynchronousStandbys {
  private readonly answers = boundedMap<{ synchronous: boolean; at: number }>(MAX_HOSTS);
  private readonly asking = new Map<string, Promise<void>>();

  /** `onChange` hears a host's first answer, and each that differs from the last. */
  constructor(
    private readonly lookUp: LookUp,
    private readonly log: Logger,
    private readonly onChange?: (hostKey: string, synchronous: boolean) => void,
  ) {}

  /** For a server that has just logged in. Later its pool may be full, paused or without a key. */
  async learnFrom(server: ServerConnection, database: ResolvedDatabase): Promise<void> {
    if (lookupSharesHost(database)) return;
    const key = hostKeyOf(database, server.backend);
    if (now() - (this.answers.get(key)?.at ?? -Infinity) < RENEW_MS) return;
    await this.askServer(server, database).catch((error: unknown) => {
      if (server.closed) throw error;
    });
  }

  /** Also true for a host that has never answered. */
  async mayExist(backend: Backend, database: ResolvedDatabase, pool: PoolAccess): Promise<boolean> {
    const key = hostKeyOf(database, backend);
    const patienceMs = this.answers.has(key) ? PATIENCE_MS : ASK_LIMIT_MS;
    let asked = this.asking.get(key);
    if (!asked) {
      asked = this.ask(backend, pool, database, patienceMs).finally(() => this.asking.delete(key));
      this.asking.set(key, asked);
    }
    await Promise.race([asked, sleep(patienceMs, undefined, { ref: false })]);
    return this.answers.get(key)?.synchronous ?? true;
  }

  private async ask(
    backend: Backend,
    pool: PoolAccess,
    database: ResolvedDatabase,
    patienceMs: number,
  ): Promise<void> {
    try {
      if (!pool.isCurrent) return;
      if (lookupSharesHost(database)) {
        const [row] = await this.lookUp(
          database,
          HAS_STANDBYS_SQL,
          AbortSignal.timeout(ASK_LIMIT_MS),
        );
        return this.note(hostKeyOf(database, backend), row?.synchronous === true);
      }
      const borrowed = await pool.borrow(AbortSignal.timeout(patienceMs));
      if (borrowed) await this.askServer(borrowed.server, database).finally(() => borrowed.end());
    } catch (error) {
      const fields = { database: database.name, reason: causeOf(error) };
      this.log.warn(fields, 'cannot ask whether a host has synchronous standbys');
    }
  }

  private async askServer(server: ServerConnection, database: ResolvedDatabase): Promise<void> {
    const [row] = await runPlainly(server, HAS_STANDBYS_SQL);
    this.note(hostKeyOf(database, server.backend), row?.[0] === 't');
  }

  private note(key: string, synchronous: boolean): void {
    if (this.answers.get(key)?.synchronous !== synchronous) this.onChange?.(key, synchronous);
    this.answers.set(key, { synchronous, at: now() });
  }
}

/** Among several hosts, the lookup connection goes to the primary. */
function lookupSharesHost(database: ResolvedDatabase): boolean {
  return (
    database.auth_query !== undefined && (database.hosts.length === 1 || wantsPrimary(database))
  );
}
