/** Asks PostgreSQL, on a connection of its own, what the backends behind silent links are doing. */
import { isIP } from 'node:net';
import type pg from 'pg';
import { alarm, untilAborted } from '../base/abort.js';
import { now } from '../base/clock.js';
import type { Backend } from '../server/backend.js';
import type { OpenOptions } from '../server/connect.js';
import type { ServerConnection } from '../server/connection.js';
import { closeDriver, connectDriver } from '../server/driver.js';
import { CHECK_PARAMETERS, SILENCE_MS } from '../server/endpoint.js';

/** Only the role itself sees what its backends wait for, so a default role must not apply. */
const PARAMETERS = [
  ...CHECK_PARAMETERS,
  ['application_name', 'scrampool link check'],
  ['role', 'none'],
] as const;

const WAITS_FOR_US = "wait_event IN ('ClientRead', 'ClientWrite')";

const WORKING_SQL = `SELECT pid FROM pg_stat_activity
  WHERE pid = ANY($1) AND pid <> pg_backend_pid() AND (${WAITS_FOR_US}) IS NOT TRUE`;

/**
 * A younger backend has only inherited the process id. With synchronous standbys, a backend that
 * began to commit just now would be released from its wait for them.
 */
const TERMINATE_SQL = `SELECT pg_terminate_backend(pid)
  FROM pg_stat_activity JOIN unnest($1::int[], $2::float8[]) AS ours (pid, age_ms) USING (pid)
  WHERE ${WAITS_FOR_US} AND usename = session_user
    AND backend_start <= now() - age_ms * interval '0.99 ms'
    AND current_setting('synchronous_standby_names') = ''`;

export class LinkCheck {
  private constructor(private readonly client: pg.Client) {}

  /** Logs in at the backend's own address, whatever its host's name means by now. */
  static async open(backend: Backend, login: Omit<OpenOptions, 'signal'>): Promise<LinkCheck> {
    const { address } = backend.addresses;
    const addresses = isIP(address) ? [address] : [];
    const endpoint = { ...login.endpoint, addresses, report: undefined };
    const connect = (signal: AbortSignal): Promise<pg.Client> =>
      connectDriver({ ...login, endpoint, parameters: PARAMETERS, signal });
    return new LinkCheck(await inTime(connect));
  }

  /** The others have gone, or wait for us while we wait for them. */
  async working(servers: readonly ServerConnection[]): Promise<Set<ServerConnection>> {
    const pids = await this.query(WORKING_SQL, [servers.map(({ backend }) => backend.processId)]);
    return new Set(servers.filter(({ backend }) => pids.includes(backend.processId)));
  }

  /** Behind a dead link, a backend never learns of our close, and would keep its locks and its slot. */
  async terminate(servers: readonly ServerConnection[]): Promise<void> {
    if (servers.length === 0) return;
    await this.query(TERMINATE_SQL, [
      servers.map(({ backend }) => backend.processId),
      servers.map(({ connectedAt }) => now() - connectedAt),
    ]);
  }

  close(): void {
    closeDriver(this.client);
  }

  private async query(sql: string, values: unknown[]): Promise<number[]> {
    const answer = this.client.query<{ pid: number }>(sql, values);
    const { rows } = await inTime((signal) => untilAborted(answer, signal));
    return rows.map(({ pid }) => pid);
  }
}

async function inTime<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const limit = new AbortController();
  const disarm = alarm(SILENCE_MS, () => limit.abort());
  try {
    return await work(limit.signal);
  } finally {
    disarm();
  }
}
