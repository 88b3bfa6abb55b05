import type pg from 'pg';
import { type Login, postgres, type RunningProxy, scalar, waitFor } from '../support/index.js';

export const SERVER = { host: postgres.host, port: postgres.port };

export const backendOf = (client: pg.ClientBase) => scalar(client, 'SELECT pg_backend_pid()');

/** The process ids of a role's sessions. */
export async function backends({ user }: { user: string }) {
  const rows = await postgres.sql('SELECT pid FROM pg_stat_activity WHERE usename = $1', [user]);
  return rows.map(({ pid }) => pid as number).sort();
}

export const untilBackends = (role: { user: string }, count: number) =>
  waitFor(async () => (await backends(role)).length === count, { what: `${count} backends` });

/** Clients that log in one after another, so that several workers take them in turn. */
export async function connectMany(proxy: RunningProxy, login: Login, count: number) {
  const clients = [];
  while (clients.length < count) clients.push(await proxy.connect(login));
  return clients;
}

/** Has each client run queries until all have run `each`, and returns the backends that ran them. */
export async function work(clients: pg.ClientBase[], each: number, seconds = 0.005) {
  const pids = new Set<number>();
  const done = clients.map(() => 0);
  await Promise.all(
    clients.map(async (client, at) => {
      while (Math.min(...done) < each) {
        pids.add(await scalar(client, `SELECT pg_backend_pid(), pg_sleep(${seconds})`));
        done[at]!++;
      }
    }),
  );
  return pids;
}

export const untilWaiting = (proxy: RunningProxy, { user }: Login, count: number) =>
  waitFor(
    async () =>
      (await proxy.metric('scrampool_client_connections', { user, state: 'waiting' })) === count,
    { what: `${count} waiting clients` },
  );

/** PostgreSQL itself is the judge of a CONNECTION LIMIT, and the proxy logs each time it says no. */
export const overruns = (proxy: RunningProxy) =>
  proxy.logs.filter(({ code, reason }) => code === '53300' && reason === 'refused');
