import { describe, expect, test } from 'vitest';
import {
  backendOf,
  backends,
  connectMany,
  overruns,
  SERVER,
  untilBackends,
  untilWaiting,
  work,
} from '../pools/load.js';
import { openConsole, startWithConsole } from '../support/console.js';
import {
  failure,
  type Login,
  msg,
  postgres,
  psql,
  scalar,
  tempDir,
  waitFor,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';
import { connectAt, isRunning, killWorker, workerOf, workerPids } from './processes.js';

const WORKERS = 3;
const database = await postgres.createDatabase();
const entry = (keys: object = {}) => ({ ...SERVER, dbname: database, ...keys });
const socketDir = tempDir().path;
const { proxy, admin } = await startWithConsole({
  workers: WORKERS,
  listen: { unix_socket_dir: socketDir },
  databases: {
    plain: entry(),
    one: entry({ pool: { size: 1 } }),
    two: entry({ pool: { size: 2 } }),
    six: entry({ pool: { size: 6 } }),
    resized: entry({ pool: { size: 3 } }),
    warm: entry({ pool: { min_size: 4 }, timeouts: { server_idle: '200ms' } }),
    capped: entry({ max_server_connections: 2 }),
    few: entry({ max_clients: 4 }),
    held: entry(),
    'real_*': { ...SERVER, dbname: '$1' },
  },
  auth: { cache: { ttl: '1h' } },
});

const newLogin = async (name: string, attributes = '') => ({
  ...(await postgres.createRole({ attributes })),
  database: name,
});

async function oneAtEach(login: Login) {
  const clients = [];
  for (let worker = 1; worker <= WORKERS; worker++)
    clients.push(await connectAt(proxy, worker, login));
  return clients;
}

describe('limits are totals', () => {
  test.each([
    ['pool.size', 'six', 6],
    ['pool.size, with fewer servers than workers', 'one', 1],
    ['max_server_connections', 'capped', 2],
  ])('%s holds against a CONNECTION LIMIT, and no worker starves', async (_name, name, most) => {
    const login = await newLogin(name, `CONNECTION LIMIT ${most}`);
    const clients = await connectMany(proxy, login, 12);
    expect(new Set(clients.map(workerOf)).size).toBe(WORKERS);
    await work(clients, 4);
    expect(overruns(proxy)).toEqual([]);
  });

  test('max_clients', async () => {
    const login = await newLogin('few');
    const outcomes = await Promise.allSettled(
      Array.from({ length: 9 }, () => proxy.connect(login)),
    );
    const codes = outcomes.map((each) => (each.status === 'rejected' ? each.reason.code : 'in'));
    expect(codes.sort()).toEqual([...Array(5).fill('53300'), ...Array(4).fill('in')]);
  });

  test('min_size', async () => {
    const login = await newLogin('warm');
    await oneAtEach(login);
    await untilBackends(login, 4);
  });
});

describe('capacity', () => {
  test('moves to the worker where clients wait', async () => {
    const login = await newLogin('two', 'CONNECTION LIMIT 2');
    for (const worker of [1, 2]) {
      const clients = [
        await connectAt(proxy, worker, login),
        await connectAt(proxy, worker, login),
      ];
      for (const client of clients) await client.query('BEGIN');
      for (const client of clients) await client.query('COMMIT');
    }
    expect(overruns(proxy)).toEqual([]);
  });

  test('stays put under a steady load, whose queries do not need the parent', async () => {
    const clients = await connectMany(proxy, await newLogin('six'), 12);
    await work(clients, 20);
    expect((await work(clients, 40)).size).toBe(6);
    proxy.signal('SIGSTOP');
    try {
      expect((await work(clients, 10)).size).toBe(6);
    } finally {
      proxy.signal('SIGCONT');
    }
  });
});

describe('all workers are one', () => {
  test('in the console and the metrics', async () => {
    const login = await newLogin('plain');
    const { user } = login;
    const clients = await oneAtEach(login);
    for (const client of clients) await client.query('BEGIN');
    expect(await admin.show('POOLS', { user })).toMatchObject([{ cl_active: 3, sv_active: 3 }]);
    const servers = await admin.show('SERVERS', { user });
    expect(new Set(servers.map(({ id }) => id)).size).toBe(WORKERS);
    expect(await proxy.metric('scrampool_queries_total', { user })).toBe(WORKERS);
    expect(await proxy.metric('scrampool_pool_size', { user })).toBe(20);

    for (const { id } of await admin.show('CLIENTS', { user })) {
      await admin.query(`KILL_CLIENT ${id}`);
    }
    await waitFor(() => clients.every(({ errors }) => errors.length > 0));
  });

  test('on the unix socket', async () => {
    const through = { host: socketDir, port: proxy.port };
    expect((await psql(through, await newLogin('plain'), 'SELECT 1')).stdout).toBe('1\n');
  });

  test('in a reload, which is all or nothing', async () => {
    const login = await newLogin('resized');
    const clients = await connectMany(proxy, login, 6);
    const change = { databases: { resized: { pool: { size: 6 } } } };
    const failed = await proxy.reload({ ...change, auth: { hba_file: 'missing.conf' } });
    expect(failed.msg).toContain('failed');
    expect(await proxy.metric('scrampool_pool_size', { user: login.user })).toBe(3);
    await proxy.reload({ auth: { hba_file: null } });
    for (const client of clients) await client.query('BEGIN');
    expect(await backends(login)).toHaveLength(6);
  });

  test('in PAUSE and RESUME', async () => {
    const login = await newLogin('held');
    const clients = await oneAtEach(login);
    await admin.query('PAUSE held');
    expect(await backends(login)).toEqual([]);
    const answers = Promise.all(clients.map((client) => scalar(client, 'SELECT 1')));
    await untilWaiting(proxy, login, WORKERS);
    await admin.query('RESUME held');
    expect(await answers).toEqual([1, 1, 1]);
  });

  test('in INVALIDATE', async () => {
    const login = await newLogin('plain');
    await oneAtEach(login);
    await postgres.sql(`ALTER ROLE ${login.user} NOLOGIN`);
    await admin.query(`INVALIDATE ${login.user}`);
    for (let turn = 0; turn < WORKERS; turn++) {
      expect((await failure(proxy.connect(login))).code).toBe('28000');
    }
  });

  test('in a rotation: a new key serves the connected clients of every worker', async () => {
    const login = await newLogin('plain');
    const clients = await oneAtEach(login);
    await postgres.sql(`ALTER ROLE ${login.user} PASSWORD 'second'`);
    await admin.query(`INVALIDATE ${login.user}`);
    await proxy.connect({ ...login, password: 'second' });
    await admin.query('RECONNECT plain');
    expect(await Promise.all(clients.map((client) => scalar(client, 'SELECT 1')))).toEqual([
      1, 1, 1,
    ]);
  });

  test('in making way for DROP DATABASE', async () => {
    const owner = await postgres.createLogin();
    const clients = await oneAtEach({ ...owner, database: `real_${owner.database}` });
    await Promise.all(clients.map((client) => client.query('SELECT 1').then(() => client.end())));
    const dropper = await proxy.connect({ ...owner, database: 'plain' });
    expect((await dropper.query(`DROP DATABASE ${owner.database}`)).command).toBe('DROP');
  });

  test('in finding the client of a cancel request', async () => {
    const wire = await Wire.connect(proxy, await newLogin('plain'));
    for (let turn = 0; turn < WORKERS; turn++) {
      const { replies } = await startSleeping(wire);
      await wire.cancel(proxy);
      expect((await replies).error?.C).toBe('57014');
    }
  });

  test("in an unknown role's salt", async () => {
    const salts = new Set();
    for (let turn = 0; turn < WORKERS; turn++) {
      const wire = await Wire.open(proxy);
      wire.send(msg.startup({ user: 'nobody_at_all', database: 'plain' }));
      await wire.readUntil('R');
      wire.send(msg.saslInitial('SCRAM-SHA-256', 'n,,n=,r=abcdefgh'));
      salts.add(/,s=.*/.exec((await wire.read())!.body.toString())![0]);
    }
    expect(salts.size).toBe(1);
  });

  test('in throttling: failures spread over the workers add up', async () => {
    const login = await newLogin('plain');
    for (let turn = 0; turn < 8; turn++) await failure(proxy.connect({ ...login, password: 'no' }));
    const before = performance.now();
    await proxy.connect(login);
    expect(performance.now() - before).toBeGreaterThan(700);
  });
});

describe('when a worker dies', () => {
  const victim = (workerOf(admin) % WORKERS) + 1;
  const bystander = (victim % WORKERS) + 1;

  test("its backend is stopped, and only then does its share go to the others' clients", async () => {
    const login = await newLogin('one', 'CONNECTION LIMIT 1');
    const survivor = await connectAt(proxy, bystander, login);
    const doomed = await connectAt(proxy, victim, login);
    const pid = await backendOf(doomed);
    // It outlives the first cancel request.
    const stubborn = `DO $$ BEGIN PERFORM pg_sleep(60);
      EXCEPTION WHEN query_canceled THEN PERFORM pg_sleep(60); END $$`;
    const lost = failure(doomed.query(stubborn));
    const asleep = "SELECT FROM pg_stat_activity WHERE pid = $1 AND wait_event = 'PgSleep'";
    await waitFor(async () => (await postgres.sql(asleep, [pid])).length);
    const queries = await proxy.metric('scrampool_queries_total');

    const replaced = killWorker(proxy, victim);
    await lost;
    expect(await backendOf(survivor)).not.toBe(pid);
    await replaced();
    expect(await scalar(await connectAt(proxy, victim, login), 'SELECT 1')).toBe(1);
    expect(survivor.errors).toEqual([]);
    expect(overruns(proxy)).toEqual([]);
    expect(await proxy.metric('scrampool_queries_total')).toBeGreaterThan(queries);
  });

  test("its clients' seats are freed, and its successor knows what was disabled", async () => {
    const login = await newLogin('few');
    await connectAt(proxy, victim, login);
    await admin.query('DISABLE held');
    await killWorker(proxy, victim)();
    expect(await connectMany(proxy, login, 4)).toHaveLength(4);
    for (let turn = 0; turn < WORKERS; turn++) {
      const refusal = await failure(proxy.connect({ ...login, database: 'held' }));
      expect(refusal.message).toContain('disabled');
    }
  });
});

describe('signals to the whole process group', () => {
  test('USR1 pauses, and opens no debugger', async () => {
    const console = await openConsole(proxy);
    process.kill(-proxy.pid, 'SIGUSR1');
    await proxy.waitForLog('"msg":"paused"');
    process.kill(-proxy.pid, 'SIGUSR2');
    await proxy.waitForLog('"msg":"resumed"');
    await console.show('POOLS');
    expect(proxy.output).not.toMatch(/debugger|inspector/i);
  });

  test('TERM lets a transaction in each worker finish, and leaves no process', async () => {
    const clients = await oneAtEach(await newLogin('plain'));
    for (const client of clients) await client.query('BEGIN');
    process.kill(-proxy.pid, 'SIGTERM');
    await waitFor(async () => (await proxy.get('/readyz')).status === 503);
    for (const client of clients) expect((await client.query('COMMIT')).command).toBe('COMMIT');
    expect((await proxy.exited).code).toBe(0);
    expect([...workerPids(proxy).values()].filter(isRunning)).toEqual([]);
  });
});
