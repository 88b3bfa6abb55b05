/** The documented upgrades on one host, under clients that connect for each transaction. */
import { existsSync, readFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import pg from 'pg';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { CAN_REUSE_PORT } from '../../src/base/node.js';
import {
  type Address,
  connect,
  freePort,
  LOOPBACK,
  MAIN,
  parseMetrics,
  postgres,
  type Program,
  scalar,
  scrampool,
  showOnFailure,
  start,
  sumOf,
  tempDir,
  waitFor,
} from '../support/index.js';

const RUN = ['--max-old-space-size=256', MAIN, 'run', '--config'];
const TRANSACTIONS_BETWEEN_STEPS = 40;

await postgres.installLookup();

async function setUp(workers: number, listen: object = {}, pool: object = {}) {
  const login = await postgres.createLogin();
  const table = 'CREATE TABLE entries (n int); GRANT ALL ON entries TO PUBLIC';
  await postgres.sql(table, [], login.database);
  const dir = tempDir();
  const [port, httpPort] = [await freePort(), await freePort()];
  const config = {
    workers,
    listen: { host: LOOPBACK, port, unix_socket_dir: dir.path, ...listen },
    http: { host: LOOPBACK, port: httpPort },
    databases: { '*': { host: postgres.host, port: postgres.port } },
    auth: { query: postgres.lookup },
    pool,
    log: { level: 'info' },
  };
  const file = dir.write('scrampool.yaml', stringify(config));
  const socketFile = join(dir.path, `.s.PGSQL.${port}`);
  const addresses = [LOOPBACK, dir.path].map((host) => ({ host, port }));
  return { login, dir, file, port, httpPort, socketFile, addresses };
}

type Site = Awaited<ReturnType<typeof setUp>>;

function migratesRequests() {
  const file = '/proc/sys/net/ipv4/tcp_migrate_req';
  return existsSync(file) && readFileSync(file, 'utf8').trim() === '1';
}

function listenersOn(port: number) {
  const listening = new RegExp(`:${port.toString(16).padStart(4, '0')} 0{8}:0000 0A `, 'gi');
  return readFileSync('/proc/net/tcp', 'utf8').match(listening)?.length;
}

/** Nothing is retried, so a refused or reset connection shows as well as a broken transaction. */
function startLoad({ login, addresses, port, httpPort }: Site) {
  const errors: unknown[] = [];
  let committed = 0;
  let active = true;
  let held: Promise<unknown> | undefined;
  const transact = async (address: Address) => {
    const client = new pg.Client({ ...login, ...address });
    client.on('error', (error) => errors.push(error));
    try {
      await client.connect();
      for (const sql of ['BEGIN', 'INSERT INTO entries VALUES (1)', 'COMMIT'])
        await client.query(sql);
      committed++;
    } finally {
      await client.end();
    }
  };
  const probe = () =>
    new Promise<void>((resolve, reject) => {
      get({ host: LOOPBACK, port: httpPort, path: '/readyz', agent: false }, (response) => {
        if (response.resume().statusCode === 200) setTimeout(resolve, 50);
        else reject(new Error(`/readyz gave ${response.statusCode}`));
      }).on('error', reject);
    });
  const jobs = [probe, ...[...addresses, ...addresses].map((address) => () => transact(address))];
  const run = (job: () => Promise<void>) => job().catch((error) => void errors.push(error));
  const loops = jobs.map(async (job) => {
    while (active && errors.length === 0) {
      await held;
      await run(job);
    }
  });
  return {
    /**
     * Stops a process that shares its ports, with connections in its queues. Unless
     * `tcp_migrate_req` is on, as the docs ask, Linux resets one that arrives in the instant of the
     * close. There, no more are made until the ports are closed.
     */
    async retire(old: Program) {
      old.signal('SIGSTOP');
      loops.push(...[...jobs, ...jobs].map(run));
      const closed = waitFor(() => [port, httpPort].every((each) => listenersOn(each) === 1));
      if (!migratesRequests()) held = closed;
      await nextTurn();
      old.signal('SIGTERM');
      old.signal('SIGCONT');
      await closed;
    },
    async goOn() {
      const enough = committed + TRANSACTIONS_BETWEEN_STEPS;
      await waitFor(() => committed >= enough || errors.length > 0);
    },
    /** Resolves to the number of rows that must be there. */
    async stop() {
      active = false;
      await Promise.all(loops);
      expect(errors).toEqual([]);
      return committed;
    },
  };
}

/** Begins a transaction on the old process, and commits it once that has begun to drain. */
async function acrossTheUpgrade({ login, addresses }: Site, stopOld: () => Promise<void>) {
  const [open, pooled] = [await connect(addresses[0]!, login), await connect(addresses[0]!, login)];
  await open.query('BEGIN; INSERT INTO entries VALUES (2)');
  await stopOld();
  await waitFor(() => pooled.errors.length > 0);
  expect(pooled.errors[0]).toMatchObject({ code: '57P01' });
  await open.query('COMMIT');
  await open.end();
}

async function rowsOf({ login }: Site) {
  return scalar(await connect(postgres, login), 'SELECT count(*)::int FROM entries');
}

/** systemd's part: holds the sockets, prints what it is told, and starts the service anew when it ends. */
const MANAGER = `
import os, signal, socket, sys
signal.signal(signal.SIGTERM, lambda *_: os.killpg(0, signal.SIGKILL))
notify_path, port, http_port, socket_file, *command = sys.argv[1:]
def held(family, address, kind=socket.SOCK_STREAM):
    each = socket.socket(family, kind)
    each.bind(address)
    return each
sockets = [held(socket.AF_INET, ('${LOOPBACK}', int(each))) for each in (port, http_port)]
sockets.append(held(socket.AF_UNIX, socket_file))
assert [each.fileno() for each in sockets] == [3, 4, 5]
for each in sockets:
    each.listen(128)
    each.set_inheritable(True)
notify = held(socket.AF_UNIX, notify_path, socket.SOCK_DGRAM)
if os.fork() == 0:
    while True: print(notify.recv(4096).decode(), flush=True)
while True:
    pid = os.fork()
    if pid == 0:
        os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS='3', NOTIFY_SOCKET=notify_path)
        os.execv(command[0], command)
    print('started', pid, flush=True)
    if os.waitpid(pid, 0)[1] != 0: sys.exit('the service failed')
`;

async function startManaged({ dir, port, httpPort, socketFile, file }: Site) {
  const sockets = [join(dir.path, 'notify'), String(port), String(httpPort), socketFile];
  const command = ['-c', MANAGER, ...sockets, process.execPath, ...RUN, file];
  const manager = start('/usr/bin/python3', command, { killSignal: 'SIGTERM' });
  showOnFailure('scrampool', () => manager.output);
  const ready = (count: number) =>
    manager.until(() => manager.stdout.match(/^READY=1$/gm)?.length === count);
  await ready(1);
  const restart = () => process.kill(Number(/started (\d+)/.exec(manager.stdout)![1]), 'SIGTERM');
  return { ready, restart };
}

test.each([1, 2])(
  'a restart under socket activation loses nothing: %i workers',
  async (workers) => {
    const site = await setUp(workers);
    const { ready, restart } = await startManaged(site);
    const load = startLoad(site);
    await load.goOn();
    await acrossTheUpgrade(site, async () => void restart());
    await ready(2);
    await load.goOn();
    const committed = await load.stop();
    expect(await rowsOf(site)).toBe(committed + 1);
  },
);

test('a client that queues through the grace still has its own afterwards', async () => {
  const site = await setUp(1, {}, { size: 1 });
  const { restart } = await startManaged(site);
  const open = () => connect(site.addresses[0]!, site.login);
  const [holder, queued] = [await open(), await open()];
  await holder.query('BEGIN');
  const first = queued.query("SET app.tenant = 'north'");
  await waitFor(async () => {
    const text = await (await fetch(`http://${LOOPBACK}:${site.httpPort}/metrics`)).text();
    return sumOf(parseMetrics(text), 'scrampool_client_connections', { state: 'waiting' });
  });
  const idle = await open();
  restart();
  await waitFor(() => idle.errors.length > 0);
  await holder.query('COMMIT');
  await first;
  await queued.query('INSERT INTO entries VALUES (1)');
  expect(await rowsOf(site)).toBe(1);
});

test("systemd's own activator passes sockets that the configuration does not name", async () => {
  const { login, file } = await setUp(1);
  const [port, httpPort] = [await freePort(), await freePort()];
  const sockets = [port, httpPort].flatMap((each) => ['--listen', `${LOOPBACK}:${each}`]);
  const command = [...sockets, '--fdname=clients:http', process.execPath, ...RUN, file];
  const activator = start('systemd-socket-activate', command);
  await activator.until(() => activator.stderr.includes(`:${httpPort}`));
  expect(await scalar(await connect({ host: LOOPBACK, port }, login), 'SELECT 1')).toBe(1);
  expect((await fetch(`http://${LOOPBACK}:${httpPort}/readyz`)).status).toBe(200);
});

if (CAN_REUSE_PORT) {
  test.each([1, 2])('an upgrade with reuse_port loses nothing: %i workers', async (workers) => {
    const site = await setUp(workers, { reuse_port: true });
    const launch = () => {
      const proxy = start(process.execPath, [...RUN, site.file]);
      showOnFailure('scrampool', () => proxy.output);
      return proxy.until(() => proxy.stderr.includes('scrampool is ready')).then(() => proxy);
    };
    const old = await launch();
    const load = startLoad(site);
    await load.goOn();
    let next!: typeof old;
    await acrossTheUpgrade(site, async () => {
      next = await launch();
      await load.goOn();
      await load.retire(old);
    });
    expect((await old.exited).code).toBe(0);
    await load.goOn();
    const committed = await load.stop();
    expect(await rowsOf(site)).toBe(committed + 1);
    expect((await next.stop('SIGTERM')).code).toBe(0);
    expect(existsSync(site.socketFile)).toBe(false);
  });
}

test('check says whether this Node can share a port', async () => {
  const { file } = await setUp(1, { reuse_port: true });
  const { code, stderr } = await scrampool(['check', '--config', file]);
  expect([code, /reuse_port.*22\.12/.test(stderr)]).toEqual([0, !CAN_REUSE_PORT]);
});
