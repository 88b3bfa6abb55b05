import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { connectAt, isRunning, killWorker, workerOf, workerPids } from '../cluster/processes.js';
import { overruns, SERVER } from '../pools/load.js';
import {
  failure,
  freePort,
  LOOPBACK,
  makeCertificate,
  postgres,
  ROOT,
  RunningProxy,
  scalar,
  startProxy,
  startWithConsole,
  tempDir,
  waitFor,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

test('workers: auto starts no more than there are CPUs, and serves', async () => {
  const proxy = await startProxy({ workers: 'auto' });
  expect(await scalar(await proxy.connect(await postgres.createLogin()), 'SELECT 1')).toBe(1);
  expect(workerPids(proxy).size).toBeLessThanOrEqual(availableParallelism());
});

test('every worker serves TLS with channel binding', async () => {
  const { certFile, keyFile } = makeCertificate();
  const tls = { cert_file: certFile, key_file: keyFile };
  const proxy = await startProxy({ workers: 2, listen: { tls } });
  const login = {
    ...(await postgres.createLogin()),
    ssl: { rejectUnauthorized: false },
    enableChannelBinding: true,
  };
  for (const worker of [1, 2]) {
    expect(await scalar(await connectAt(proxy, worker, login), 'SELECT 1')).toBe(1);
  }
});

test("a cancel request crosses replicas and workers, by the system's resolver", async () => {
  const port = await freePort();
  const config = { workers: 2, peers: { dns: `localhost:${port}` } };
  const owner = await startProxy({ ...config, listen: { port } });
  const other = { host: '127.0.0.2', port };
  await startProxy({ ...config, listen: other });
  const wire = await Wire.connect(owner, await postgres.createLogin());
  for (let turn = 0; turn < 4; turn++) {
    const { replies } = await startSleeping(wire);
    await wire.cancel(other);
    expect((await replies).error?.C).toBe('57014');
  }
});

// These two wait for the same time limit, so they run side by side.
test.concurrent(
  'a worker that hangs is replaced, which frees its share and the console',
  async () => {
    const { proxy, admin } = await startWithConsole({ workers: 2, pool: { size: 1 } });
    const login = await postgres.createLogin();
    const bystander = workerOf(admin);
    const victim = 3 - bystander;
    const survivor = await connectAt(proxy, bystander, login);
    await (await connectAt(proxy, victim, login)).query('BEGIN');
    const pid = workerPids(proxy).get(victim)!;
    process.kill(pid, 'SIGSTOP');
    const [one] = await Promise.all([scalar(survivor, 'SELECT 1'), admin.query('RELOAD')]);
    expect([one, isRunning(pid)]).toEqual([1, false]);
    await proxy.waitForLog('it did not answer');
    await waitFor(() => workerPids(proxy).get(victim) !== pid);
  },
  120_000,
);

test.concurrent(
  'so is a replacement that hangs before our code has loaded',
  async () => {
    const triggers = tempDir();
    const nodeArgs = preloading(
      `import { existsSync, rmSync } from 'node:fs';
     const trigger = ${JSON.stringify(join(triggers.path, 'hang'))};
     if (existsSync(trigger)) {
       rmSync(trigger);
       process.kill(process.pid, 'SIGSTOP');
     }`,
    );
    const proxy = await startProxy({ workers: 2 }, { nodeArgs });
    triggers.write('hang', '');
    const replaced = killWorker(proxy, 1);
    await waitFor(() => proxy.output.includes('it did not answer'), { timeout: 60_000 });
    await replaced();
  },
  120_000,
);

test("without a lookup user, a dead worker's query is cancelled and its share freed", async () => {
  const role = await postgres.createRole({ attributes: 'CONNECTION LIMIT 1' });
  const login = { ...role, database: await postgres.createDatabase() };
  const proxy = await startProxy(
    {
      workers: 2,
      pool: { size: 1 },
      databases: { '*': SERVER },
      auth: { query: null, file: 'users.txt' },
    },
    { files: { 'users.txt': `"${login.user}" "${login.password}"\n` } },
  );
  const survivor = await connectAt(proxy, 1, login);
  const lost = failure((await connectAt(proxy, 2, login)).query('SELECT pg_sleep(600)'));
  const asleep = "SELECT FROM pg_stat_activity WHERE usename = $1 AND wait_event = 'PgSleep'";
  await waitFor(async () => (await postgres.sql(asleep, [login.user])).length);
  killWorker(proxy, 2);
  await lost;
  expect(await scalar(survivor, 'SELECT 1')).toBe(1);
  expect(overruns(proxy)).toEqual([]);
});

test('while no worker can start, /readyz fails and a connection waits for login_timeout', async () => {
  const rules = 'host all all all scram-sha-256\n';
  const proxy = await startProxy(
    { workers: 2, listen: { login_timeout: '3s' }, auth: { hba_file: 'hba.conf' } },
    { files: { 'hba.conf': rules } },
  );
  proxy.dir.write('hba.conf', 'nonsense\n');
  for (const worker of [1, 2]) killWorker(proxy, worker);
  await proxy.waitForLog('could not replace a worker');
  expect((await proxy.get('/readyz')).status).toBe(503);
  const waiting = await Wire.open(proxy);
  await waitFor(() => waiting.closed);
  proxy.dir.write('hba.conf', rules);
  await waitFor(() => proxy.isReady());
  expect(await scalar(await proxy.connect(await postgres.createLogin()), 'SELECT 1')).toBe(1);
});

/** Node's arguments for running this code first, in every process. */
function preloading(code: string) {
  return ['--import', pathToFileURL(tempDir().write('preload.mjs', code)).href];
}

test('a worker that dies before the parent listens fails the start', async () => {
  const nodeArgs = preloading(
    `import { subscribe } from 'node:diagnostics_channel';
     import { Server } from 'node:net';
     const children = [];
     subscribe('child_process', (event) => children.push(event.process));
     const { listen } = Server.prototype;
     Server.prototype.listen = function (...args) {
       children[0].on('close', () => listen.apply(this, args)).kill('SIGKILL');
       return this;
     };`,
  );
  const listen = { host: LOOPBACK, port: await freePort() };
  const config = { workers: 2, listen, http: false, databases: {} };
  const proxy = new RunningProxy(tempDir(), config, { nodeArgs });
  const stderr = expect.stringContaining('worker 1 died during the start: SIGKILL');
  expect(await proxy.exited).toMatchObject({ code: 1, stderr });
});

test('without /bin/sh, workers serve, are replaced and stop, and nothing is said of it', async () => {
  const nodeArgs = preloading(
    `import processes from 'node:child_process';
     import { syncBuiltinESMExports } from 'node:module';
     const { spawn } = processes;
     processes.spawn = (file, ...rest) => spawn(file === '/bin/sh' ? '/missing/sh' : file, ...rest);
     syncBuiltinESMExports();`,
  );
  const proxy = await startProxy({ workers: 2 }, { nodeArgs });
  await waitFor(() => workerPids(proxy).size === 2);
  await killWorker(proxy, 1)();
  const client = await connectAt(proxy, 1, await postgres.createLogin());
  expect(await scalar(client, 'SELECT 1')).toBe(1);
  proxy.signal('SIGTERM');
  expect(await proxy.exited).toMatchObject({ code: 0 });
  const complaints = proxy.logs.filter(({ level }) => level !== 'info').map(({ msg }) => msg);
  expect(complaints).toEqual(['a worker has died']);
});

test('a worker that could not be forked is tried again', async () => {
  // As child_process.spawn throws when the system has no memory for a new process.
  const nodeArgs = preloading(
    `import processes from 'node:child_process';
     import { syncBuiltinESMExports } from 'node:module';
     const { fork } = processes;
     let forks = 0;
     processes.fork = (...args) => {
       if (++forks !== 3) return fork(...args);
       throw Object.assign(new Error('spawn ENOMEM'), { code: 'ENOMEM', syscall: 'spawn' });
     };
     syncBuiltinESMExports();`,
  );
  const proxy = await startProxy({ workers: 2 }, { nodeArgs });
  await waitFor(() => workerPids(proxy).size === 2);
  const replaced = killWorker(proxy, 1);
  await proxy.waitForLog('ENOMEM');
  await replaced();
});

test("a dead worker's share is freed even if the parent can load no more code", async () => {
  const { path } = tempDir();
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(path, name), { recursive: true });
  }
  symlinkSync(join(ROOT, 'node_modules'), join(path, 'node_modules'));
  const main = join(path, 'dist/main.js');
  const proxy = await startProxy({ workers: 2, pool: { size: 1 } }, { main });
  const login = await postgres.createLogin();
  const survivor = await connectAt(proxy, 1, login);
  await (await connectAt(proxy, 2, login)).query('BEGIN');
  rmSync(join(path, 'dist/cluster/orphans.js'));
  killWorker(proxy, 2);
  expect(await scalar(survivor, 'SELECT 1')).toBe(1);
});
