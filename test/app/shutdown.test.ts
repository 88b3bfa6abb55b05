import { expect, test } from 'vitest';
import { failure, postgres, scalar, startWithConsole, waitFor } from '../support/index.js';

const login = await postgres.createLogin();
await postgres.sql('create table done (id text); grant all on done to public', [], login.database);

/** A proxy with one idle client, and one that has written a row and not yet committed. */
async function startBusy(config = {}) {
  const { proxy, admin } = await startWithConsole(config);
  const [idle, busy] = [await proxy.connect(login), await proxy.connect(login)];
  await busy.query('begin');
  const id = await scalar(busy, 'insert into done values (txid_current()) returning id');
  const stored = async () =>
    (await postgres.sql('select from done where id = $1', [id], login.database)).length === 1;
  const draining = () => waitFor(async () => (await proxy.get('/readyz')).status === 503);
  return { proxy, admin, idle, busy, stored, draining };
}

test.each(['SIGTERM', 'SIGINT', 'SHUTDOWN WAIT_FOR_SERVERS'] as const)(
  '%s closes idle clients, refuses new ones and lets a transaction finish',
  async (how) => {
    const { proxy, admin, idle, busy, stored } = await startBusy();
    if (how === 'SHUTDOWN WAIT_FOR_SERVERS') await admin.query(how);
    else proxy.signal(how);
    expect(await waitFor(() => idle.errors[0])).toMatchObject({ code: '57P01' });
    expect((await proxy.get('/readyz')).status).toBe(503);
    expect((await proxy.get('/healthz')).status).toBe(200);
    expect((await failure(proxy.connect(login))).code).toBe('57P03');
    expect(await admin.show('state', { key: 'draining' })).toMatchObject([{ value: 'yes' }]);

    await busy.query('select 1');
    await busy.query('commit');
    expect((await proxy.exited).code).toBe(0);
    expect(await waitFor(() => busy.errors[0])).toMatchObject({ code: '57P01' });
    expect(await stored()).toBe(true);
  },
);

test.each([1, 2])(
  'with %i workers, TERM closes session, pinned and listening clients and cuts no result short',
  async (workers) => {
    const role = await postgres.createRole();
    const { proxy, busy, stored } = await startBusy({
      workers,
      users: { [role.user]: { pool: { mode: 'session' } } },
      shutdown: { timeout: 0 },
    });
    const clients = await Promise.all(
      [role, {}, {}].map((it) => proxy.connect({ ...login, ...it })),
    );
    const statements = ['select 1', 'select pg_advisory_lock(txid_current())', 'listen news'];
    await Promise.all(clients.map((client, index) => client.query(statements[index]!)));
    proxy.signal('SIGTERM');
    await waitFor(() => clients.every(({ errors }) => errors.length > 0));
    expect(clients.map(({ errors }) => errors[0])).toMatchObject(Array(3).fill({ code: '57P01' }));
    expect(await scalar(busy, "commit; select repeat('x', 20000000)")).toHaveLength(20_000_000);
    expect((await proxy.exited).code).toBe(0);
    expect(await stored()).toBe(true);
  },
);

test('during shutdown.delay only /readyz changes, and a second signal exits now', async () => {
  const { proxy, idle, stored, draining } = await startBusy({ shutdown: { delay: '1h' } });
  proxy.signal('SIGTERM');
  await draining();
  await idle.query('select 1');
  await (await proxy.connect(login)).query('select 1');
  proxy.signal('SIGINT');
  expect((await proxy.exited).code).toBe(0);
  expect(await stored()).toBe(false);
});

test('at shutdown.timeout a running query is cancelled and rolled back', async () => {
  const { proxy, busy, stored } = await startBusy({ shutdown: { timeout: '200ms' } });
  const sleepers = () =>
    postgres.sql("select from pg_stat_activity where usename = $1 and wait_event = 'PgSleep'", [
      login.user,
    ]);
  const outcome = failure(busy.query('select pg_sleep(600); commit'));
  await expect.poll(sleepers).toHaveLength(1);
  proxy.signal('SIGTERM');
  expect((await outcome).code).toBe('57P01');
  expect(await proxy.exited).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('shutdown.timeout'),
  });
  await expect.poll(sleepers).toHaveLength(0);
  expect(await stored()).toBe(false);
});

test('SHUTDOWN WAIT_FOR_CLIENTS leaves clients alone until they go', async () => {
  const { proxy, admin, idle, busy, draining } = await startBusy({ shutdown: { timeout: '1ms' } });
  await admin.query('SHUTDOWN WAIT_FOR_CLIENTS');
  await draining();
  await busy.query('commit');
  await busy.end();
  await idle.query('select pg_sleep(0.1)');
  await idle.end();
  expect((await proxy.exited).code).toBe(0);
});

test.each(['SIGQUIT', 'SHUTDOWN'] as const)('%s exits now and commits nothing', async (how) => {
  const { proxy, admin, stored } = await startBusy();
  if (how === 'SHUTDOWN') await admin.query(how);
  else proxy.signal(how);
  expect((await proxy.exited).code).toBe(0);
  expect(await stored()).toBe(false);
});

test('USR1 pauses without opening the debugger, USR2 resumes, and INT does not serve the queue', async () => {
  const { proxy, admin, idle, busy } = await startBusy();
  const queued = () => waitFor(async () => (await admin.show('pools', { cl_waiting: 1 })).length);
  await busy.query('commit');
  proxy.signal('SIGUSR1');
  await proxy.waitForLog('"msg":"paused"');
  expect(await admin.show('state', { key: 'paused' })).toMatchObject([{ value: 'yes' }]);
  const answer = scalar(idle, 'select 1');
  await queued();
  proxy.signal('SIGUSR2');
  expect(await answer).toBe(1);

  await admin.query('PAUSE');
  const refusal = failure(idle.query('select 1'));
  await queued();
  proxy.signal('SIGINT');
  expect((await refusal).code).toBe('57P01');
  expect((await proxy.exited).stderr).not.toMatch(/debugger|inspector/i);
});
