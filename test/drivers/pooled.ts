import { expect } from 'vitest';
import { postgres, type Server, startProxy } from '../support/index.js';

export const POOL_SIZE = 2;
export const CLIENTS = 6;

/**
 * A small pool in transaction mode before a new database. In `notes`, row-level security shows a
 * client the one row whose `tenant` is its `app.tenant`: '0', '1' and so on.
 */
export async function pooledDatabase({ size = POOL_SIZE, server = postgres as Server } = {}) {
  const login = await server.createLogin();
  await server.sql(
    `SET ROLE ${login.user};
     CREATE TABLE notes AS SELECT n::text AS tenant FROM generate_series(0, ${CLIENTS - 1}) n;
     ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
     CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant', true))`,
    [],
    login.database,
  );
  const proxy = await startProxy({ pool: { size } }, { server });
  const { host, port } = proxy;
  return {
    login,
    proxy,
    url: `postgres://${login.user}:${login.password}@${host}:${port}/${login.database}`,
    /** Runs SQL directly, as the superuser. */
    direct: (sql: string) => server.sql(sql, [], login.database),
    expectNoPins: () => expect.poll(() => proxy.metric('scrampool_pinned_clients')).toBe(0),
  };
}

export function inParallel<T>(work: (client: number) => Promise<T>, count = CLIENTS) {
  return Promise.all(Array.from({ length: count }, (_, client) => work(client)));
}
