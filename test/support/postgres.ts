import { inject } from 'vitest';
import { Cluster, type ClusterOptions } from '../../tools/postgres/cluster.js';
import { Server } from '../../tools/postgres/server.js';
import { defer } from './cleanup.js';

/** The server that all test files share: touch only the roles and databases that you created. */
export const postgres = new Server(inject('postgres'));

/** A server of your own, to restart, crash, replicate or configure. */
export async function startPostgres(options: ClusterOptions = {}) {
  const cluster = await Cluster.create(postgres.details.bindir, options);
  defer(() => cluster.destroy());
  return cluster;
}
