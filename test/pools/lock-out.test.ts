import { describe, expect, test } from 'vitest';
import { ProxyService } from '../../src/app/proxy.js';
import { configFromObject } from '../../src/config/load.js';
import { Logging } from '../../src/observe/logger.js';
import { challengeFor, outcome } from '../auth/logins.js';
import {
  defer,
  failure,
  freePort,
  LOOPBACK,
  msg,
  postgres,
  scalar,
  startProxy,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';
import { codeOf, createRoles } from './crowd.js';
import { backendOf, connectMany, SERVER, untilBackends, work } from './load.js';

const database = await postgres.createDatabase();
const limited = await postgres.createDatabase();
await postgres.sql(`ALTER DATABASE ${limited} CONNECTION LIMIT 2`);
const entry = (keys: object = {}) => ({ ...SERVER, dbname: database, ...keys });
const tenants = await createRoles(postgres, `${database}_`, 10);
const at = (name: string, index: number) => ({ ...tenants[index]!, database: name });

describe('under a shared limit', async () => {
  const quiet = await postgres.createRole();
  const proxy = await startProxy({
    databases: {
      a: entry(),
      b: entry(),
      limited: entry({ dbname: limited }),
      ten: entry({ max_server_connections: 10 }),
      three: entry({ max_server_connections: 3 }),
    },
    users: { [quiet.user]: { pool: { min_size: 1 } } },
  });

  test("idle servers give way within a role's or a database's CONNECTION LIMIT", async () => {
    const role = await postgres.createRole({ attributes: 'CONNECTION LIMIT 2' });
    const bystander = await proxy.connect(at('a', 0));
    const pid = await backendOf(bystander);
    for (const [first, second] of [
      [
        { ...role, database: 'a' },
        { ...role, database: 'b' },
      ],
      [at('limited', 1), at('limited', 2)],
    ]) {
      await work(await connectMany(proxy, first!, 4), 3, 0.02);
      expect(await outcome(proxy, second!)).toBe('ok');
    }
    expect(await backendOf(bystander)).toBe(pid);
  });

  test('one LISTEN too many fails, and its session goes on', async () => {
    const clients = [];
    const codes = [];
    for (const index of tenants.keys()) clients.push(await proxy.connect(at('ten', index)));
    for (const client of clients)
      codes.push(await client.query('LISTEN n').then(() => 'ok', codeOf));
    expect(codes).toEqual([...Array(8).fill('ok'), '53300', '53300']);

    const [first, last] = [clients[0]!, clients[9]!];
    await last.query('BEGIN');
    expect((await failure(last.query('LISTEN n'))).code).toBe('53300');
    await last.query('ROLLBACK');
    await first.query('UNLISTEN n');
    await waitFor(() => last.query('LISTEN n').catch(() => false));
    const heard = new Promise((resolve) => last.once('notification', resolve));
    await first.query('NOTIFY n');
    expect(await heard).toMatchObject({ channel: 'n' });
    expect(clients.flatMap(({ errors }) => errors)).toEqual([]);
  });

  test('a busy tenant leaves a quiet one its min_size', async () => {
    const client = await proxy.connect({ ...quiet, database: 'three' });
    await untilBackends(quiet, 1);
    const pid = await backendOf(client);
    const busy = await connectMany(proxy, at('three', 0), 6);
    expect((await work(busy, 20, 0.01)).size).toBe(2);
    // Nor does a login that looks for a server on which to try its parameters take it.
    for (const holder of busy.slice(0, 2)) await holder.query('BEGIN');
    const login = proxy.connect({ ...at('three', 0), options: '-c work_mem=5MB' });
    const labels = { database: 'three' };
    await waitFor(async () => (await proxy.metric('scrampool_longest_wait_seconds', labels)) > 0.5);
    await busy[0]!.query('COMMIT');
    await login;
    expect(await backendOf(client)).toBe(pid);
  });
});

test.each([
  ['pool.size', {}],
  ['max_server_connections too', { max_server_connections: 1 }],
])('a login on another worker gets in while a transaction fills %s', async (_limit, caps) => {
  const proxy = await startProxy({ workers: 2, pool: { size: 1 }, databases: { a: entry(caps) } });
  const login = { ...at('a', 0), options: '-c work_mem=5120' };
  const holder = await proxy.connect(login);
  await holder.query('BEGIN');
  const others = await connectMany(proxy, login, 2);
  await holder.query('COMMIT');
  for (const client of others) expect(await scalar(client, 'SHOW work_mem')).toBe('5MB');
});

test('the lookup connection does not keep its database from being copied', async () => {
  const login = await postgres.createLogin({ attributes: 'CREATEDB' });
  const query = { database: login.database, sql: 'SELECT $1::text, $$secret$$' };
  await postgres.sql(`ALTER ROLE ${login.user} PASSWORD 'secret'`);
  const proxy = await startProxy({ auth: { query } });
  const client = await proxy.connect({ ...login, password: 'secret', database: 'postgres' });
  const { command } = await client.query(
    `CREATE DATABASE ${login.user} TEMPLATE ${login.database}`,
  );
  expect(command).toBe('CREATE');
});

test('an address is throttled for names that it leaves unproven, but not for our slowness', async () => {
  const relay = await startRelay(postgres, { record: false });
  const address = { host: LOOPBACK, port: await freePort() };
  const config = configFromObject({
    listen: address,
    log: { level: 'error' },
    auth: { query: postgres.lookup },
    databases: { '*': { host: relay.host, port: relay.port } },
  });
  // In this process, because only the length of a wait would show the throttle from outside.
  const logging = await Logging.open(config.log);
  const service = new ProxyService({ config, logging, execute: () => Promise.reject(new Error()) });
  defer(() => service.close());
  await service.listen();
  const throttled = () =>
    service.acceptor.throttle.beforeLookup({ network: LOOPBACK, role: 'new' });
  const unfinished = (count: number) =>
    waitFor(() => service.acceptor.snapshot().unfinished === count);

  relay.stall();
  const crowd = await Promise.all(Array.from({ length: 60 }, () => Wire.open(address)));
  for (const [index, wire] of crowd.entries()) {
    wire.send(msg.startup({ user: `waiting${index}` }));
    await wire.read();
    wire.send(msg.saslInitial('SCRAM-SHA-256', 'n,,n=,r=nonce'));
  }
  await unfinished(crowd.length);
  for (const wire of crowd) wire.socket.end();
  await unfinished(0);
  relay.resume();
  expect(throttled()).toBeUndefined();

  for (let index = 0; index < 200 && !throttled(); index++)
    await challengeFor(address, `guess${index}`);
  expect(throttled()).toBeDefined();
});
