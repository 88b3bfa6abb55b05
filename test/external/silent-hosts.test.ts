/** Hosts and links that fall silent. Where a timeout could end the wait instead, it is set to an hour. */
import type pg from 'pg';
import { expect, test } from 'vitest';
import {
  connect,
  failure,
  postgres,
  type Relay,
  scalar,
  startPostgres,
  startProxy,
  startRelay,
  waitFor,
} from '../support/index.js';
import { movingName } from '../support/moving-name.js';

const login = await postgres.createLogin();
const sent = (relay: Relay, text: string) =>
  waitFor(() => relay.messages().some(({ body }) => body.includes(text)));

async function behindMovingName(more: object = {}) {
  const old = await startRelay(postgres);
  const next = await startRelay(postgres, { at: { host: '127.0.0.2', port: old.port } });
  const { name, nodeArgs, moveTo } = movingName(old.host);
  const config = {
    databases: { '*': { host: name, port: old.port } },
    pool: { size: 2 },
    timeouts: { dns_ttl: '1h', server_connect: '1h' },
    ...more,
  };
  return {
    old,
    next,
    move: () => moveTo(next.host),
    proxy: await startProxy(config, { nodeArgs }),
  };
}

async function openServers(clients: readonly pg.Client[]) {
  for (const client of clients) await client.query('BEGIN');
  for (const client of clients) await client.query('COMMIT');
}

test('when the name leaves a silent address, what runs there gives up its slots', async () => {
  const { old, move, proxy } = await behindMovingName();
  const [running, resting, queued] = [
    await proxy.connect(login),
    await proxy.connect(login),
    await proxy.connect(login),
  ];
  await running.query('BEGIN');
  await resting.query('BEGIN');
  old.stall();
  const lost = failure(running.query('SELECT 1'));
  const answer = scalar(queued, 'SELECT 2');
  move();
  expect(await answer).toBe(2);
  expect((await lost).code).toBe('08006');
  await failure(resting.query('COMMIT'));
});

test('a login that waits at the silent address moves too', async () => {
  const { old, move, proxy } = await behindMovingName({ auth: { query: { timeout: 0 } } });
  await proxy.connect(login);
  const newcomer = await postgres.createLogin();
  old.stall();
  move();
  expect(await scalar(await proxy.connect(newcomer), 'SELECT 1')).toBe(1);
});

test('a transaction finishes at a former address that answers, until that falls silent', async () => {
  const { old, move, proxy } = await behindMovingName();
  const [slow, later] = [await proxy.connect(login), await proxy.connect(login)];
  const holder = await connect(postgres, login);
  await holder.query('SELECT pg_advisory_lock(14)');
  await later.query('BEGIN');
  const waiting = slow.query('SELECT pg_advisory_xact_lock(14)');
  await sent(old, 'xact_lock');
  const links = old.links.length;
  move();
  await waitFor(() => old.links.length >= links + 2, { what: 'the address to be asked twice' });
  await holder.end();
  await waiting;
  old.stall();
  expect((await failure(later.query('SELECT 1'))).code).toBe('08006');
  expect(await scalar(slow, 'SELECT 1')).toBe(1);
});

/** In force only around the silence: on a busy machine, any query may take a second. */
const OVERDUE = { query: '1s', cancel_wait: '1h' };

test('timeouts.query ends a half-open link, its idle neighbours and their backends', async () => {
  const relay = await startRelay(postgres);
  const databases = { '*': { host: relay.host, port: relay.port } };
  const proxy = await startProxy({ databases, pool: { size: 3 } });
  const clients = await Promise.all([1, 2, 3].map(() => proxy.connect(login)));
  const [stuck, ...others] = clients as [pg.Client, ...pg.Client[]];
  await openServers(clients);
  await stuck.query('BEGIN; SELECT pg_advisory_xact_lock(15)');
  await proxy.reload({ timeouts: OVERDUE });
  for (const link of relay.links) link.stall();
  expect((await failure(stuck.query('COMMIT'))).code).toBe('57014');
  await proxy.reload({ timeouts: null });
  await openServers(others);
  await others[0]!.query('SELECT pg_advisory_xact_lock(15)');
});

test('a dead link of a pool takes the lookup connection with it', async () => {
  const relay = await startRelay(postgres);
  const databases = { '*': { host: relay.host, port: relay.port } };
  const proxy = await startProxy({ databases, auth: { query: { timeout: '1h' } } });
  const [stuck, newcomer] = [await proxy.connect(login), await postgres.createLogin()];
  await stuck.query('BEGIN');
  await proxy.reload({ timeouts: OVERDUE });
  await proxy.connect(await postgres.createLogin());
  for (const link of relay.links) link.stall();
  const lost = failure(stuck.query('COMMIT'));
  await proxy.connect(newcomer);
  expect((await lost).code).toBe('57014');
});

test('a commit that waits for a standby is not taken for a dead link, though a dead link is', async () => {
  const server = await startPostgres();
  await server.installLookup();
  const writer = await server.createLogin();
  await server.sql('CREATE TABLE t (n int); GRANT ALL ON t TO PUBLIC', [], writer.database);
  await server.sql("ALTER SYSTEM SET synchronous_standby_names = 'absent'");
  await server.stop();
  await server.start();
  const relay = await startRelay(server);
  const databases = { '*': { host: relay.host, port: relay.port } };
  const proxy = await startProxy({ databases, pool: { size: 2 } }, { server });
  const [committing, stuck, next] = [
    await proxy.connect(writer),
    await proxy.connect(writer),
    await proxy.connect(writer),
  ];
  await openServers([committing, stuck]);
  await stuck.query("BEGIN; SELECT 'mine'");
  await committing.query('BEGIN; INSERT INTO t VALUES (1)');
  await proxy.reload({ timeouts: OVERDUE });
  relay.links.find((it) => it.messages.toServer.some(({ body }) => body.includes('mine')))!.stall();
  await Promise.all([failure(committing.query('COMMIT')), failure(stuck.query('COMMIT'))]);
  await waitFor(() => proxy.metric('scrampool_server_errors_total', { reason: 'lost' }));
  await proxy.reload({ timeouts: null });
  expect(await scalar(next, 'SELECT count(*)::int FROM t')).toBe(0);
  expect(
    await server.sql("SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'"),
  ).toHaveLength(1);
  expect(await proxy.metric('scrampool_server_errors_total', { reason: 'lost' })).toBe(1);
});
