import { afterAll, expect, test } from 'vitest';
import { overruns, work } from '../pools/load.js';
import { scalar, startPostgres, startProxy } from '../support/index.js';

const server = await startPostgres();
const names = Array.from({ length: 200 }, (_, index) => `tenant_${index}`);
for (const name of names) await server.createDatabase({ name });

// Removing some 60,000 files can take longer than the usual clean-up may.
afterAll(() => server.destroy(), 600_000);

test.each([1, 2])(
  '200 tenant databases share a cap of 50, with %i worker(s)',
  { timeout: 300_000 },
  async (workers) => {
    const role = await server.createRole({ attributes: 'CONNECTION LIMIT 50' });
    const proxy = await startProxy(
      {
        workers,
        clusters: { main: { host: server.host, port: server.port, max_server_connections: 50 } },
        databases: { '*': { cluster: 'main' } },
      },
      { server },
    );
    const clients = await Promise.all(
      names.map((database) => proxy.connect({ ...role, database })),
    );
    const reached = clients.map((client) => scalar(client, 'SELECT current_database()'));
    expect(await Promise.all(reached)).toEqual(names);
    await work(clients, 3, 0.05);
    expect(overruns(proxy)).toEqual([]);
  },
);
