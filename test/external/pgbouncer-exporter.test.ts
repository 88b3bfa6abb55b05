import { expect, test } from 'vitest';
import {
  LOOPBACK,
  WATCHER,
  freePort,
  isListening,
  parseMetrics,
  postgres,
  start,
  startWithConsole,
  sumOf,
} from '../support/index.js';

test("Debian's prometheus-pgbouncer-exporter reads the console", async () => {
  const { proxy } = await startWithConsole({ pool: { size: 7 } });
  const login = await postgres.createLogin();
  const client = await proxy.connect(login);
  for (let n = 0; n < 3; n++) await client.query('select 1');

  const port = await freePort();
  const flags = {
    host: LOOPBACK,
    port,
    'pgbouncer-host': proxy.host,
    'pgbouncer-port': proxy.port,
    'pgbouncer-user': WATCHER.user,
  };
  const exporter = start(
    'prometheus-pgbouncer-exporter',
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
    { env: { PGPASSWORD: WATCHER.password } },
  );
  await exporter.until(() => isListening(port));
  const samples = parseMetrics(await (await fetch(`http://${LOOPBACK}:${port}/metrics`)).text());
  const { database, user } = login;
  expect(sumOf(samples, 'pgbouncer_requests_total', { database })).toBe(3);
  expect(sumOf(samples, 'pgbouncer_active_clients', { database, user })).toBe(1);
  expect(sumOf(samples, 'pgbouncer_pool_size', { database })).toBe(7);
  expect(sumOf(samples, 'pgbouncer_used_servers')).toBe(1);
});
