import type { Cluster, ClusterOptions } from '../../tools/postgres/cluster.js';
import { waitFor } from '../../tools/system/wait.js';
import type { Address } from './clients.js';
import { startPostgres } from './postgres.js';

export const labelOf = ({ host, port }: Address) => `${host}:${port}`;

/** A primary with the lookup role, a login that owns what `schema` creates, and streaming standbys. */
export async function startReplication(count: number, schema = '', options: ClusterOptions = {}) {
  const primary = await startPostgres(options);
  await primary.installLookup();
  const login = await primary.createLogin();
  await primary.sql(`SET ROLE ${login.user}; ${schema}`, [], login.database);
  const standbys: Cluster[] = [];
  while (standbys.length < count) standbys.push(await startPostgres({ standbyOf: primary }));
  return { primary, standbys, login, hosts: [primary, ...standbys].map(labelOf) };
}

/** Waits until the standbys have replayed all that the primary has flushed. */
export async function caughtUp(primary: Cluster, ...standbys: Cluster[]) {
  const [{ lsn } = {}] = await primary.sql('SELECT pg_current_wal_flush_lsn()::text AS lsn');
  const sql = 'SELECT WHERE pg_last_wal_replay_lsn() >= $1';
  for (const standby of standbys) await waitFor(async () => (await standby.sql(sql, [lsn])).length);
}

/** Runs `work` while the standbys replay nothing. */
export async function whilePaused<T>(standbys: Cluster[], work: () => Promise<T>) {
  for (const standby of standbys) await standby.sql('SELECT pg_wal_replay_pause()');
  try {
    return await work();
  } finally {
    for (const standby of standbys) await standby.sql('SELECT pg_wal_replay_resume()');
  }
}
