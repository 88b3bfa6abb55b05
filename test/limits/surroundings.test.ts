import { expect, test } from 'vitest';
import {
  failure,
  type RunningProxy,
  scalar,
  startProxy,
  startWithConsole,
  postgres,
  waitFor,
  Wire,
} from '../support/index.js';
import { ANYBODY, startTrusting } from './small.js';

const DESCRIPTORS = 128;
const login = await postgres.createLogin();

/** Opens silent connections until each worker has said that it can take no more. */
async function useUpDescriptors(proxy: RunningProxy, workers: number) {
  const wires: Wire[] = [];
  await proxy.until(async () => {
    for (let n = 0; n < 20; n++) wires.push(await Wire.open(proxy));
    const lines = proxy.logs.filter(({ msg }) => msg.startsWith('out of file descriptors'));
    const pids = new Set(lines.map(({ pid }) => pid));
    if (workers > 1) pids.delete(proxy.pid);
    return pids.size === workers && wires.some(({ closed }) => closed);
  });
  return () => wires.forEach((wire) => wire.destroy());
}

test.each([1, 2])('%i workers without descriptors say so, and serve on', async (workers) => {
  const { proxy, admin } = await startWithConsole({ workers }, { descriptors: DESCRIPTORS });
  const [holder, waiter] = [await proxy.connect(login), await proxy.connect(login)];
  await holder.query('BEGIN');
  const free = await useUpDescriptors(proxy, workers);
  const waited = scalar(waiter, 'SELECT 2');
  expect(await scalar(holder, 'SELECT 1')).toBe(1);
  expect(await admin.show('clients', { user: login.user })).toHaveLength(2);
  expect(await admin.show('pools', { user: login.user })).toHaveLength(1);

  free();
  expect(await waited).toBe(2);
  await proxy.waitForLog('file descriptors are available again');
  const serving = new Set();
  const seen = proxy.logs.length;
  await proxy.until(async () => {
    await Wire.connect(proxy, login).then(
      (wire) => wire.destroy(),
      () => {},
    );
    for (const { user, pid } of proxy.logs.slice(seen)) if (user) serving.add(pid);
    return serving.size === workers;
  });
});

test('a role that leaves auth.file while there are no descriptors is gone afterwards', async () => {
  const proxy = await startProxy(
    { auth: { query: null, file: 'users' } },
    { descriptors: DESCRIPTORS, files: { users: `"${login.user}" "${login.password}"` } },
  );
  const free = await useUpDescriptors(proxy, 1);
  proxy.dir.write('users', '"other" "secret"');
  await proxy.waitForLog('too many open files');
  free();
  await proxy.waitForLog('read auth.file again');
  expect((await failure(proxy.connect(login))).code).toBe('28P01');
});

test('while nobody reads the log, workers serve, reload and stop', async () => {
  const proxy = await startTrusting({ workers: 2 });
  proxy.child.stderr.pause();
  // Control characters are escaped in the log, which so fills six times as fast.
  const name = '\x01'.repeat(63);
  const visit = async () =>
    (await Wire.connect(proxy, { ...ANYBODY, user: name, database: name })).destroy();
  await waitFor(async () => {
    await Promise.all(Array.from({ length: 200 }, visit));
    return (await proxy.metric('scrampool_log_lines_dropped_total', { reason: 'stalled' })) > 0;
  });
  proxy.writeConfig({ listen: { max_clients: 777 } });
  proxy.signal('SIGHUP');
  await waitFor(async () => (await proxy.metric('scrampool_max_clients')) === 777);
  expect(await scalar(await proxy.connect(ANYBODY), 'SELECT 1')).toBe(1);
  proxy.signal('SIGTERM');
  await waitFor(() => proxy.child.exitCode === 0);
});

/** Each reading of the wall clock is ten years off, ahead and behind in turn. */
const JUMPING_CLOCK = `
  const real = Date.now;
  let offset = 10 * 365 * 86_400_000;
  const now = () => real() + (offset = -offset);
  Date.now = now;
  globalThis.Date = new Proxy(Date, {
    construct: (target, values) => new target(...(values.length > 0 ? values : [now()])),
  });`;

test('a wall clock that jumps neither ends a timeout early nor holds one up', async () => {
  const hour = { client_idle: '1h', transaction: '1h', idle_in_transaction: '1h' };
  const proxy = await startProxy(
    { timeouts: { ...hour, query: '1500ms' }, pool: { size: 1 } },
    { nodeArgs: ['--import', `data:text/javascript,${encodeURIComponent(JUMPING_CLOCK)}`] },
  );
  const [client, idle] = [await proxy.connect(login), await proxy.connect(login)];
  const backend = await scalar(client, 'SELECT pg_backend_pid() FROM pg_sleep(0.3)');
  const slow = failure(client.query('SELECT pg_sleep(600)'));
  const queued = scalar(idle, 'SELECT pg_backend_pid()');
  expect((await slow).code).toBe('57014');
  expect(await queued).toBe(backend);
  expect(await proxy.metric('scrampool_query_duration_seconds_sum')).toBeLessThan(600);

  const years = proxy.logs.map(({ time }) => new Date(time).getFullYear());
  expect(years).not.toContain(new Date().getFullYear());
});
