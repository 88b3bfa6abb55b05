import type pg from 'pg';
import { type Address, connect } from './clients.js';
import { type ProxyOptions, startProxy } from './proxy.js';

export const ADMIN = { user: 'operator', password: 'operator-secret', database: 'scrampool' };
export const WATCHER = { user: 'watcher', password: 'watcher-secret', database: 'pgbouncer' };

/** Like `startProxy`, with ADMIN and WATCHER in the verifier file, and ADMIN connected. */
export async function startWithConsole(
  config: Parameters<typeof startProxy>[0] = {},
  options: ProxyOptions = {},
) {
  const userlist = [ADMIN, WATCHER].map(({ user, password }) => `"${user}" "${password}"\n`);
  const proxy = await startProxy(
    {
      ...config,
      auth: { file: 'console-users.txt', ...config.auth },
      admin: { users: [ADMIN.user], stats_users: [WATCHER.user], ...config.admin },
    },
    { ...options, files: { 'console-users.txt': userlist.join(''), ...options.files } },
  );
  return { proxy, admin: await openConsole(proxy) };
}

export async function openConsole(to: Address, login: pg.ClientConfig = ADMIN) {
  const client = await connect(to, login);
  /** The rows of a table that have these values. */
  const show = async (table: string, where: Record<string, unknown> = {}) => {
    const { rows } = await client.query(`SHOW ${table}`);
    return rows.filter((row) => Object.entries(where).every(([key, is]) => row[key] === is));
  };
  return Object.assign(client, { show });
}
