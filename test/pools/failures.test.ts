import { expect, test } from 'vitest';
import { ADMIN, startWithConsole } from '../support/console.js';
import { connect, failure, postgres, scalar, startRelay, waitFor } from '../support/index.js';
import { backends, connectMany, overruns, SERVER, untilBackends, untilWaiting } from './load.js';

const database = await postgres.createDatabase();
const closed = await postgres.createDatabase();
await postgres.sql(`REVOKE CONNECT ON DATABASE ${closed} FROM PUBLIC`);
const relay = await startRelay(postgres, { record: false });
const relayed = { host: relay.host, port: relay.port, dbname: database };

// The verifier file knows nothing of databases or privileges, so each refusal is the server's own.
const role = await postgres.createRole();
const crowded = await postgres.createRole({ attributes: 'CONNECTION LIMIT 1' });
const barred = await postgres.createRole({ attributes: 'NOLOGIN' });
const { proxy, admin } = await startWithConsole(
  {
    databases: {
      '*': SERVER,
      relayed,
      hasty: { ...relayed, timeouts: { server_connect: '200ms' } },
      impatient: { ...relayed, pool: { wait_timeout: '500ms' } },
      held: { ...SERVER, dbname: database, paused: true },
    },
    auth: { query: null, file: 'users.txt' },
  },
  {
    files: {
      'users.txt': [role, crowded, barred, ADMIN]
        .map(({ user, password }) => `"${user}" "${password}"\n`)
        .join(''),
    },
  },
);
const errors = (name: string, reason: string) =>
  proxy.metric('scrampool_server_errors_total', { database: name, reason });

test.each([
  ['3D000', { ...role, database: 'no_such_database' }],
  ['28000', { ...barred, database }],
  ['42501', { ...role, database: closed }],
])("the server's %s reaches every waiting client whole", async (code, login) => {
  const { message, detail, routine } = await failure(connect(postgres, login));
  const refusals = await Promise.all([1, 2, 3].map(() => failure(proxy.connect(login))));
  for (const refusal of refusals) expect(refusal).toMatchObject({ code, message, detail, routine });
});

test('a database can be used the moment that it is created', async () => {
  const login = { ...role, database: `${database}_new` };
  await failure(proxy.connect(login));
  await postgres.createDatabase({ name: login.database });
  expect(await scalar(await proxy.connect(login), 'SELECT 1')).toBe(1);
});

test('a parameter that the server refuses at connect fails only its own client', async () => {
  const login = { ...role, database };
  const [bad, good] = await Promise.all([
    failure(proxy.connect({ ...login, options: '-c log_connections=on' })),
    proxy.connect(login),
  ]);
  expect(bad.code).toBe('42501');
  expect(await scalar(good, 'SELECT 1')).toBe(1);
});

test('a client waits while the server has no room for another connection', async () => {
  const login = { ...crowded, database };
  const client = await proxy.connect(login);
  await admin.query(`RECONNECT ${database}`);
  const direct = await waitFor(() => connect(postgres, login).catch(() => undefined));
  const answer = scalar(client, 'SELECT 1');
  await waitFor(() => overruns(proxy).length);
  await direct.end();
  expect(await answer).toBe(1);
});

test('clients wait out an outage', async () => {
  const clients = await connectMany(proxy, { ...role, database: 'relayed' }, 3);
  relay.refuse();
  await waitFor(() => errors('relayed', 'lost'));
  const answers = Promise.all(clients.map((client) => scalar(client, 'SELECT 1')));
  await waitFor(async () => (await errors('relayed', 'unreachable')) > 4);
  relay.resume();
  expect(await answers).toEqual([1, 1, 1]);
});

test('a wait that an outage has made too long names the cause', async () => {
  relay.refuse();
  const error = await failure(proxy.connect({ ...role, database: 'impatient' }));
  relay.resume();
  expect(error).toMatchObject({ code: '08006', detail: expect.stringContaining('connect') });
});

test('a server that hangs costs an attempt only server_connect', async () => {
  relay.stall();
  const client = proxy.connect({ ...role, database: 'hasty' });
  await waitFor(async () => (await errors('hasty', 'unreachable')) > 1);
  relay.resume();
  expect(await scalar(await client, 'SELECT 1')).toBe(1);
});

test('`paused` holds clients from the start, and a RESUME outlasts a reload', async () => {
  await admin.query('RECONNECT');
  await untilBackends(role, 0);
  const login = { ...role, database: 'held' };
  const connecting = proxy.connect(login);
  await untilWaiting(proxy, login, 1);
  expect(await backends(role)).toEqual([]);
  await admin.query('RESUME held');
  const client = await connecting;
  await proxy.reload();
  expect(await scalar(client, 'SELECT 1')).toBe(1);
});
