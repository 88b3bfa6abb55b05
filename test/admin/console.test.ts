import fc from 'fast-check';
import connectPostgresJs from 'postgres';
import { describe, expect, test } from 'vitest';
import {
  ADMIN,
  WATCHER,
  Wire,
  defer,
  failure,
  frame,
  fuzz,
  msg,
  openConsole,
  postgres,
  psql,
  scalar,
  splitAt,
  startRelay,
  startWithConsole,
  waitFor,
} from '../support/index.js';

const { proxy, admin } = await startWithConsole({
  pool: { size: 1 },
  auth: { cache: { ttl: '1h' } },
});

const CONNECTION =
  'type user database replication state addr port local_addr local_port connect_time request_time wait wait_us close_needed ptr link remote_pid tls application_name prepared_statements id';
const PGBOUNCER_COLUMNS = {
  POOLS:
    'database user cl_active cl_waiting cl_active_cancel_req cl_waiting_cancel_req sv_active sv_active_cancel sv_being_canceled sv_idle sv_used sv_tested sv_login maxwait maxwait_us pool_mode load_balance_hosts',
  STATS:
    'database total_server_assignment_count total_xact_count total_query_count total_received total_sent total_xact_time total_query_time total_wait_time total_client_parse_count total_server_parse_count total_bind_count avg_server_assignment_count avg_xact_count avg_query_count avg_recv avg_sent avg_xact_time avg_query_time avg_wait_time avg_client_parse_count avg_server_parse_count avg_bind_count',
  STATS_TOTALS:
    'database server_assignment_count xact_count query_count bytes_received bytes_sent xact_time query_time wait_time client_parse_count server_parse_count bind_count',
  DATABASES:
    'name host port database force_user pool_size min_pool_size reserve_pool_size server_lifetime pool_mode load_balance_hosts max_connections current_connections max_client_connections current_client_connections paused disabled',
  CLIENTS: CONNECTION,
  SERVERS: CONNECTION,
  LISTS: 'list items',
  CONFIG: 'key value default changeable',
  VERSION: 'version',
};

describe('tables', () => {
  test.each(Object.entries(PGBOUNCER_COLUMNS))(
    "%s starts with PgBouncer's columns",
    async (name, columns) => {
      const { fields } = await admin.query(`SHOW ${name}`);
      const expected = columns.split(' ');
      expect(fields.map((field) => field.name).slice(0, expected.length)).toEqual(expected);
    },
  );

  test('every table in SHOW HELP can be read, with psql and prepared, and holds no secret', async () => {
    const login = await postgres.createLogin();
    await (await proxy.connect(login)).query('select 1');
    const commands = (await admin.show('help')).map(({ command }) => command);
    const shows: string[] = commands.filter((command) => command.startsWith('SHOW'));
    expect(shows).toHaveLength(24);
    const { code, stdout } = await psql(
      proxy,
      WATCHER,
      shows.flatMap((show) => ['-c', show]),
    );
    expect(code).toBe(0);
    expect(stdout).toContain(login.user);
    for (const secret of [login.password, postgres.lookup.password, ADMIN.password, 'SHA-256$']) {
      expect(stdout).not.toContain(secret);
    }

    const sql = connectPostgresJs({
      host: proxy.host,
      port: proxy.port,
      ...ADMIN,
      fetch_types: false,
    });
    defer(() => sql.end({ timeout: 0 }));
    for (const show of [...shows, ...shows]) {
      const result = await sql.unsafe(show, [], { prepare: true, simple: false } as object);
      expect(result.command).toBe('SHOW');
    }
  });

  test('pools, clients and servers show who holds what and who waits', async () => {
    const login = await postgres.createLogin();
    const { database, user } = login;
    const holder = await proxy.connect({ ...login, application_name: 'holder' });
    const waiter = await proxy.connect(login);
    await holder.query('begin');
    const pid = await scalar(holder, 'select pg_backend_pid()');
    const queued = waiter.query({ name: 'one', text: 'select 1' });
    await waitFor(async () => (await admin.show('clients', { database, state: 'waiting' })).length);

    const [pool] = await admin.show('pools', { database });
    expect(pool).toMatchObject({ user, cl_active: 1, cl_waiting: 1, sv_active: 1, sv_idle: 0 });
    expect(pool.maxwait * 1e6 + pool.maxwait_us).toBeGreaterThan(0);
    const [client] = await admin.show('clients', { application_name: 'holder' });
    const [server] = await admin.show('servers', { database });
    const { localPort } = holder.connection.stream as { localPort?: number };
    expect(client).toMatchObject({ state: 'active', port: localPort, link: server.ptr });
    expect(server).toMatchObject({ remote_pid: pid, port: postgres.port, link: client.ptr });
    expect(Math.abs(Date.parse(client.connect_time) - Date.now())).toBeLessThan(60_000);
    expect(await admin.show('databases', { name: database })).toMatchObject([
      { port: postgres.port, pool_size: 1, current_connections: 1, current_client_connections: 2 },
    ]);
    expect(await admin.show('users', { name: user })).toMatchObject([
      { current_connections: 1, current_client_connections: 2 },
    ]);
    expect(await admin.show('hosts')).toMatchObject([{ state: 'up' }]);

    await holder.query('commit');
    await queued;
    const [stats] = await admin.show('stats', { database });
    expect(stats).toMatchObject({
      total_xact_count: '2',
      total_query_count: '4',
      total_client_parse_count: '1',
      total_bind_count: '1',
    });
    for (const column of ['total_sent', 'total_received', 'total_wait_time', 'avg_query_time']) {
      expect(Number(stats[column]), column).toBeGreaterThan(0);
    }
    const [total] = await admin.show('totals', { name: 'total_query_count' });
    expect(Number(total.value)).toBe(await proxy.metric('scrampool_queries_total'));
  });

  test('SHOW PINS names the client and its reason, and KILL_CLIENT ends it', async () => {
    const login = await postgres.createLogin();
    const client = await proxy.connect(login);
    await client.query('select pg_advisory_lock(1)');
    const pin = await waitFor(async () => (await admin.show('pins', { user: login.user }))[0]);
    expect(pin.reason).toContain('advisory');
    expect(pin.remote_pid).toBe(await scalar(client, 'select pg_backend_pid()'));
    await admin.query(`KILL_CLIENT ${pin.client_id}`);
    expect(await waitFor(() => client.errors[0])).toMatchObject({ code: '57P01' });
    await expect.poll(() => admin.show('pins', { user: login.user })).toEqual([]);
    expect((await failure(admin.query('KILL_CLIENT 999999999'))).code).toBe('42704');
  });

  test('SHOW CREDENTIALS lists a cached role, and INVALIDATE makes its new password count', async () => {
    const login = await postgres.createLogin({ attributes: "valid until '2100-01-01 00:00+00'" });
    await proxy.connect(login);
    expect(await admin.show('credentials', { role: login.user })).toMatchObject([
      { source: 'query', valid_until: '2100-01-01 00:00:00 UTC', key_held: 1 },
    ]);
    await postgres.sql(`alter role ${login.user} password 'changed'`);
    await admin.query(`INVALIDATE ${login.user}`);
    expect((await failure(proxy.connect(login))).code).toBe('28P01');
    await proxy.connect({ ...login, password: 'changed' });
  });
});

describe('SET', () => {
  const value = async (key: string) => (await admin.show('config', { key }))[0].value;

  test("takes PgBouncer's names and ours, and lasts until a reload", async () => {
    const login = await postgres.createLogin();
    const [first, second] = [await proxy.connect(login), await proxy.connect(login)];
    await admin.query('SET default_pool_size = 2; SET listen.max_clients TO 500');
    await first.query('begin');
    await second.query('select 1');
    expect([await value('default_pool_size'), await value('max_client_conn')]).toEqual([
      '2',
      '500',
    ]);
    await admin.query('RELOAD');
    expect(await value('default_pool_size')).toBe('1');
  });

  test.each([
    ['SET default_pool_size = many', 'default_pool_size'],
    ['SET default_pool_sise = 1', 'did you mean'],
    ['SET log_connections = 1', 'log.level decides'],
    ['SET listen_port = 1', 'only be changed in the file'],
    ["SET client_encoding = 'LATIN1'", 'always UTF8'],
  ])('%s is refused', async (command, message) => {
    expect((await failure(admin.query(command))).message).toContain(message);
  });

  test('what drivers set by themselves works for a stats user too', async () => {
    const watcher = await openConsole(proxy, WATCHER);
    await watcher.query("SET extra_float_digits = 3; SET application_name = 'exporter'");
    expect(await scalar(watcher, 'SHOW application_name')).toBe('exporter');
    expect(await admin.show('clients', { application_name: 'exporter' })).toHaveLength(1);
  });
});

describe('access', () => {
  test('needs the right password and a place on a list', async () => {
    expect((await failure(proxy.connect({ ...ADMIN, password: 'wrong' }))).code).toBe('28P01');
    const outsider = { ...(await postgres.createRole()), database: 'scrampool' };
    await expect(proxy.connect(outsider)).rejects.toMatchObject({ severity: 'FATAL' });
  });

  test('a stats user may only look', async () => {
    const watcher = await openConsole(proxy, WATCHER);
    const commands = [
      'PAUSE',
      'RESUME',
      'KILL',
      'KILL_CLIENT 1',
      'RELOAD',
      'SHUTDOWN',
      'INVALIDATE',
    ];
    for (const command of [...commands, 'DISABLE a', 'SET admin_users = watcher']) {
      expect((await failure(watcher.query(command))).code, command).toBe('42501');
    }
  });

  test("a role that PostgreSQL vouches for gets in, and a reload ends an open session's rights", async () => {
    const role = await postgres.createRole();
    await proxy.reload({ admin: { users: [ADMIN.user, role.user] } });
    const session = await openConsole(proxy, { ...role, database: 'pgbouncer' });
    await session.query('RECONNECT');
    await proxy.reload({ admin: { users: [ADMIN.user] } });
    expect((await failure(session.query('SHOW POOLS'))).code).toBe('42501');
  });

  test('one in the verifier file gets in while the proxy is full and PostgreSQL is down', async () => {
    const relay = await startRelay(postgres);
    const { proxy: full } = await startWithConsole({
      listen: { max_clients: 1 },
      databases: { '*': { host: relay.host, port: relay.port } },
    });
    const login = await postgres.createLogin();
    await full.connect(login);
    expect((await failure(full.connect(login))).code).toBe('53300');
    relay.refuse();
    relay.cut();
    expect((await psql(full, ADMIN, 'SHOW VERSION')).stdout).toMatch(/^scrampool \d/);
  });
});

describe('bad input', () => {
  test('a mistake costs the command, and a broken protocol the connection', async () => {
    const wire = await Wire.connect(proxy, ADMIN);
    expect((await wire.query('SHOW FDS')).error?.M).toContain('no table "fds"');
    expect((await wire.query('SHOW constructor')).error?.C).toBe('42601');
    expect((await wire.query('PAUSE "*"')).error?.M).toContain('is a pattern');
    expect((await wire.exchange(frame('?'))).error).toMatchObject({ S: 'FATAL', C: '08P01' });
    const large = await Wire.connect(proxy, ADMIN);
    expect((await large.query(' '.repeat(20_000))).error).toMatchObject({ S: 'FATAL', C: '08P01' });
  });

  test('the answer is the same however the input is split', async () => {
    const wire = await Wire.connect(proxy, ADMIN);
    const bytes = Buffer.concat([msg.parse('SHOW VERSION'), msg.bind(), msg.execute(), msg.sync()]);
    await fc.assert(
      fc.asyncProperty(fc.array(fc.nat(), { maxLength: 4 }), async (offsets) => {
        for (const piece of splitAt(bytes, offsets)) {
          wire.send(piece);
          await admin.query(';');
        }
        expect((await wire.readUntil()).types).toBe('12DCZ');
      }),
      fuzz(20),
    );
  });
});
