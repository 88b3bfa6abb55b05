import { expect, test } from 'vitest';
import {
  ADMIN,
  Wire,
  failure,
  msg,
  openConsole,
  postgres,
  scalar,
  startPgTool,
  startPostgres,
  startWithConsole,
  waitFor,
} from '../support/index.js';

const { proxy, admin } = await startWithConsole();
const PID = 'select pg_backend_pid()';

async function connected() {
  const login = await postgres.createLogin();
  return { login, database: login.database, client: await proxy.connect(login) };
}

const until = (table: string, where: Record<string, unknown>) =>
  waitFor(async () => (await admin.show(table, where)).length, { what: JSON.stringify(where) });

/** Gives a command on a connection of its own, to see whether it has returned. */
async function inBackground(command: string) {
  const session = await openConsole(proxy);
  const progress = { returned: false, done: session.query(command) as Promise<unknown> };
  progress.done = progress.done.then(() => (progress.returned = true));
  return progress;
}

test('PAUSE waits for transactions, closes the servers and queues clients of that database', async () => {
  const [{ database, client }, other] = [await connected(), await connected()];
  await client.query('begin');
  const pause = await inBackground(`PAUSE ${database}`);
  await until('databases', { name: database, paused: 1 });
  await other.client.query('select 1');
  expect(pause.returned).toBe(false);
  await client.query('commit');
  await pause.done;
  expect(await admin.show('servers', { database })).toEqual([]);

  const queued = scalar(client, 'select 1');
  await until('pools', { database, cl_waiting: 1 });
  await admin.query(`RESUME ${database}`);
  expect(await queued).toBe(1);
});

test('the pause of one database and the pause of all each take their own RESUME', async () => {
  const [free, held] = [await connected(), await connected()];
  await admin.query(`PAUSE ${held.database}; PAUSE`);
  expect((await failure(admin.query(`RESUME ${free.database}`))).code).toBe('55000');
  await admin.query('RESUME');
  await free.client.query('select 1');
  expect((await failure(admin.query('RESUME'))).message).toContain(held.database);
  expect(await admin.show('databases', { name: free.database })).toMatchObject([{ paused: 0 }]);
  expect(await admin.show('databases', { name: held.database })).toMatchObject([{ paused: 1 }]);
  await admin.query(`RESUME ${held.database}`);
  await held.client.query('select 1');
});

test('cancelling PAUSE ends the wait and not the pause', async () => {
  const { database, client } = await connected();
  await client.query('begin');
  const wire = await Wire.connect(proxy, ADMIN);
  wire.send(msg.query(`PAUSE ${database}`));
  await until('databases', { name: database, paused: 1 });
  await wire.cancel(proxy);
  expect((await wire.readUntil()).error?.C).toBe('57014');
  expect(await admin.show('databases', { name: database })).toMatchObject([{ paused: 1 }]);
  expect((await wire.query(`RESUME ${database}`)).tags).toEqual(['RESUME']);
});

test('DISABLE refuses new clients only, until ENABLE', async () => {
  const { login, database, client } = await connected();
  await admin.query(`DISABLE ${database}`);
  expect(await admin.show('databases', { name: database })).toMatchObject([{ disabled: 1 }]);
  expect((await failure(proxy.connect(login))).message).toContain(database);
  await client.query('select 1');
  await admin.query(`ENABLE ${database}`);
  await proxy.connect(login);
});

test('RECONNECT replaces a server when it is released, and WAIT_CLOSE waits for that', async () => {
  const { database, client } = await connected();
  await client.query('begin');
  const before = await scalar(client, PID);
  await admin.query(`RECONNECT ${database}`);
  const wait = await inBackground(`WAIT_CLOSE ${database}`);
  expect(await admin.show('servers', { database })).toMatchObject([{ close_needed: 1 }]);
  expect(await scalar(client, PID)).toBe(before);
  expect(wait.returned).toBe(false);
  await client.query('commit');
  await wait.done;
  expect(await scalar(client, PID)).not.toBe(before);
});

test('KILL drops clients at once, and new ones wait for RESUME', async () => {
  const { login, database, client } = await connected();
  await client.query('begin; create table uncommitted ()');
  await admin.query(`KILL ${database}`);
  expect(await waitFor(() => client.errors[0])).toMatchObject({ code: '57P01' });
  const table = proxy
    .connect(login)
    .then((next) => scalar(next, "select to_regclass('uncommitted')"));
  await until('pools', { database, cl_waiting: 1 });
  await admin.query(`RESUME ${database}`);
  expect(await table).toBeNull();
});

test('PAUSE, a restart of PostgreSQL and RESUME cost pgbench no error', async () => {
  const server = await startPostgres();
  const own = await startWithConsole({ pool: { size: 2 } }, { server });
  const login = await server.createLogin();
  await server.sql(
    'create table ticks (tick bool); grant all on ticks to public',
    [],
    login.database,
  );
  // Transactions are slow until the restart, so that PAUSE finds some open and the run outlasts it.
  const script = `begin;
    insert into ticks values (true);
    select pg_sleep(0.2) where pg_postmaster_start_time() < to_timestamp(${Date.now() / 1000});
    end;`;
  const file = own.proxy.dir.write('script.sql', script);
  const args = ['-n', '-f', file, '-c4', '-j4', '-t150', '-Mprepared'];
  const bench = startPgTool('pgbench', own.proxy, login, args);
  const rows = async () =>
    Number((await server.sql('select count(*) from ticks', [], login.database))[0]!.count);

  await bench.until(async () => (await own.proxy.metric('scrampool_transactions_total')) > 1);
  await own.admin.query('PAUSE');
  expect(await rows()).toBeLessThan(600);
  await server.restart();
  await own.admin.query('RESUME');
  expect(await bench.exited).toMatchObject({ code: 0, stderr: '' });
  expect(await rows()).toBe(600);
});
