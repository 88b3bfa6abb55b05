import { uniqueName } from '../../tools/postgres/server.js';
import { waitFor } from '../../tools/system/wait.js';
import { postgres } from './postgres.js';
import type { Wire } from './wire.js';

/** Starts a long query, and returns once the shared server is running it. */
export async function startSleeping(wire: Wire) {
  const sql = `SELECT pg_sleep(60) AS ${uniqueName('nap')}`;
  const replies = wire.query(sql);
  const running = `SELECT FROM pg_stat_activity WHERE query = $1 AND wait_event = 'PgSleep'`;
  await waitFor(async () => (await postgres.sql(running, [sql])).length > 0);
  return { replies };
}
