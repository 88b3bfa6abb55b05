// Settings, console commands and signals, each played against PgBouncer and against its imported ini.

import type pg from 'pg';
import { describe, expect, test } from 'vitest';
import { connect, openConsole, postgres, scalar, waitFor, Wire } from '../support/index.js';
import { type Pooler, startFromIni } from './beside-pgbouncer.js';

const login = await postgres.createLogin();
const other = await postgres.createRole();
const ADMIN = { user: 'admin', password: 'admin', database: 'pgbouncer' };
const WATCHER = { ...ADMIN, user: 'watcher' };
const AT = `host=${postgres.host} port=${postgres.port} dbname=${login.database}`;
const USERLIST = [{ ...login, password: 'outdated' }, login, other, ADMIN, WATCHER]
  .map(({ user, password }) => `"${user}" "${password}"\n`)
  .join('');
const PID = 'SELECT pg_backend_pid()';

const works = (attempt: Promise<unknown>) =>
  attempt.then(
    () => true,
    () => false,
  );
const dropped = (client: { errors: Error[] }) => waitFor(() => client.errors.length > 0);

/** One of the two poolers, as a script sees it. */
async function sideOf(pooler: Pooler) {
  const admin = await openConsole(pooler, ADMIN);
  const open = (database: string, more: pg.ClientConfig = {}) =>
    connect(pooler, { ...login, database, ...more });
  const sum = async (database: string, ...columns: string[]) =>
    (await admin.show('pools', { database }))
      .flatMap((row) => columns.map((column) => Number(row[column])))
      .reduce((a, b) => a + b, 0);
  return {
    pooler,
    admin,
    open,
    servers: (database: string) => sum(database, 'sv_active', 'sv_idle', 'sv_used', 'sv_tested'),
    queued: (database: string) => waitFor(() => sum(database, 'cl_waiting')),
    /** Whether the client's next query is `served` or `queued`. A queued one stays under way. */
    async fate(client: pg.Client) {
      let served = false;
      client.query('SELECT 1').then(
        () => (served = true),
        () => {},
      );
      // A query that waits for a new server connection is also queued, but only for a moment.
      const stuck = async () =>
        (await admin.show('pools', { database: client.database })).some(
          (row) => Number(row.maxwait) >= 1 && Number(row.sv_login) === 0,
        );
      await waitFor(async () => served || (await stuck()));
      return served ? 'served' : 'queued';
    },
  };
}

type Side = Awaited<ReturnType<typeof sideOf>>;

/** Each database is `name = parameters`. The result runs a script on both, and expects one outcome. */
async function both(databases: Record<string, string>, settings = '', files = {}) {
  const entries = Object.entries(databases).map(([name, rest]) => `${name} = ${AT} ${rest}\n`);
  const poolers = await startFromIni(entries.join(''), settings, {
    'userlist.txt': USERLIST,
    ...files,
  });
  const sides = await Promise.all(poolers.map(sideOf));
  return async (script: (side: Side) => Promise<unknown>, expected: unknown) => {
    const outcomes = sides.map((side) => script(side).catch((error: Error) => error.message));
    const [pgbouncer, scrampool] = await Promise.all(outcomes);
    expect({ pgbouncer, scrampool }).toEqual({ pgbouncer: expected, scrampool: expected });
  };
}

describe('settings', async () => {
  const compare = await both(
    {
      session: '',
      reset: 'pool_size=1',
      pooled: 'pool_mode=transaction pool_size=1',
      broken: "connect_query='SELECT 1/0'",
      reserve: 'pool_mode=transaction pool_size=1 reserve_pool=1',
      capped: 'pool_mode=transaction max_db_connections=1',
      warm: 'min_pool_size=3',
    },
    `auth_type = hba
     auth_hba_file = hba.conf
     ignore_startup_parameters = extra_float_digits options,search_path, timezone
     server_reset_query = DISCARD ALL; SET lock_timeout TO '5s';
     reserve_pool_timeout = 0.1
     application_name_add_host = 1
     stats_users = nobody watcher`,
    {
      'hba.conf': `local pgbouncer pgbouncer peer
        host session all 0.0.0.0/0 scram-sha-256
        host all all 0.0.0.0/0 md5
        host all all ::/0 md5\n`,
    },
  );

  test("with CloudNativePG's HBA file, the last of a role's lines in the userlist counts", () =>
    compare(
      async ({ open }) => [
        await works(open('session')),
        await works(open('session', { password: 'outdated' })),
      ],
      [true, false],
    ));

  test('ignore_startup_parameters drops what it lists, but for what PgBouncer tracks', () =>
    compare(
      async ({ pooler }) => {
        const options = '-c work_mem=7MB -c no_such=1 -Z';
        const parameters = {
          options,
          extra_float_digits: '-3',
          search_path: 'x',
          TimeZone: 'Japan',
        };
        const wire = await Wire.connect(pooler, { ...login, database: 'session', parameters });
        const { rows } = await wire.query(`SELECT current_setting('work_mem'),
          current_setting('extra_float_digits') <> '-3', current_setting('search_path'),
          current_setting('timezone')`);
        return rows;
      },
      [['4MB', 't', '"$user", public', 'Japan']],
    ));

  test('a reset query that holds DISCARD ALL and more costs no server', () =>
    compare(async ({ open }) => {
      const pids = new Set();
      for (let count = 0; count < 3; count++) {
        const client = await open('reset');
        pids.add(await scalar(client, PID));
        await client.end();
      }
      return pids.size;
    }, 1));

  test('the reset query does not run in transaction mode', () =>
    compare(async ({ open }) => {
      const first = await open('pooled');
      await first.query('CREATE TEMP TABLE left_behind ()');
      await first.end();
      return scalar(await open('pooled'), 'SHOW lock_timeout');
    }, '0'));

  test('an error of connect_query is ignored', () =>
    compare(async ({ open }) => scalar(await open('broken'), 'SELECT 7'), 7));

  test('the reserve opens after reserve_pool_timeout', () =>
    compare(async ({ open }) => {
      const [first, second] = [await open('reserve'), await open('reserve')];
      await first.query('BEGIN');
      return (await scalar(first, PID)) === (await scalar(second, PID));
    }, false));

  test('max_db_connections holds over all roles', () =>
    compare(async ({ open, fate }) => {
      const [first, second] = [await open('capped'), await open('capped', other)];
      await first.query('BEGIN');
      return fate(second);
    }, 'queued'));

  test('min_pool_size fills a pool that has a client', () =>
    compare(async ({ open, servers }) => {
      await open('warm');
      return waitFor(async () => (await servers('warm')) === 3);
    }, true));

  test("application_name_add_host appends the client's address", () =>
    compare(
      async ({ open }) =>
        scalar(await open('session', { application_name: 'job' }), 'SHOW application_name'),
      expect.stringMatching(/^job - 127\.0\.0\.1:\d+$/),
    ));

  test('stats_users may look and no more, and others may not enter', () =>
    compare(
      async ({ pooler, open }) => {
        const watcher = await connect(pooler, WATCHER);
        return [
          await works(watcher.query('SHOW POOLS')),
          await works(watcher.query('RELOAD')),
          await works(open('pgbouncer')),
        ];
      },
      [true, false, false],
    ));
});

describe('timeouts', async () => {
  const compare = await both({ session: '', pooled: 'pool_mode=transaction pool_size=1' });
  /** SET puts a timeout in force for one script. */
  const under = (setting: string, script: (side: Side) => Promise<unknown>, expected: unknown) =>
    compare(async (side) => {
      const name = setting.split(' ')[0]!;
      const [{ value }] = await side.admin.show('config', { key: name });
      await side.admin.query(`SET ${setting}`);
      return script(side).finally(() => side.admin.query(`SET ${name} = '${value}'`));
    }, expected);

  test('client_idle_timeout spares a client that holds a server, and its lock', () =>
    under(
      "client_idle_timeout = '0.5'",
      async ({ open, pooler }) => {
        const holder = await open('session');
        await holder.query('SELECT pg_advisory_lock($1)', [pooler.port]);
        await dropped(await open('session'));
        await dropped(await open('pooled'));
        return scalar(holder, 'SELECT pg_advisory_unlock($1)', [pooler.port]);
      },
      true,
    ));

  test('query_timeout ends a query', () =>
    under(
      "query_timeout = '0.3'",
      async ({ open }) => works((await open('pooled')).query('SELECT pg_sleep(5)')),
      false,
    ));

  test('query_timeout ends a wait in the queue', () =>
    under(
      "query_timeout = '0.5'",
      async ({ open, admin }) => {
        const client = await open('pooled');
        await admin.query('PAUSE pooled');
        const outcome = await client.query('SELECT 1').catch((error: Error) => error.message);
        await admin.query('RESUME pooled');
        return outcome;
      },
      expect.stringMatching(/query_timeout|timeouts\.query/),
    ));

  test('idle_transaction_timeout ends an idle transaction, and no idle session', () =>
    under(
      "idle_transaction_timeout = '0.3'",
      async ({ open }) => {
        const [idle, inTransaction] = [await open('session'), await open('session')];
        await idle.query('SELECT 1');
        await inTransaction.query('BEGIN');
        await dropped(inTransaction);
        return works(idle.query('SELECT 1'));
      },
      true,
    ));

  test.each(['server_idle_timeout', 'server_lifetime'])(
    '%s closes a free server, and none that a session holds',
    (name) =>
      under(
        `${name} = '0.3'`,
        async ({ open, servers }) => {
          const holder = await open('session');
          const pid = await scalar(holder, PID);
          await (await open('pooled')).query('SELECT 1');
          await waitFor(async () => (await servers('pooled')) === 0);
          return pid === (await scalar(holder, PID));
        },
        true,
      ),
  );

  test('max_client_conn refuses a client, but not the console', () =>
    under(
      'max_client_conn = 1',
      async ({ open, pooler }) => {
        await works(open('pooled'));
        return [await works(open('pooled')), await works(connect(pooler, ADMIN))];
      },
      [false, true],
    ));
});

describe('console commands and signals', async () => {
  const compare = await both(
    { app: '', other: '', session: 'pool_mode=session' },
    'pool_mode = transaction\nserver_login_retry = 0.1',
  );

  test.each([
    ['RESUME', 'RESUME app'],
    ['RESUME app', 'RESUME'],
  ])('after PAUSE app and PAUSE, %s lets nobody through without %s', (first, second) =>
    compare(
      async ({ open, admin, fate }) => {
        const client = await open('app');
        for (const command of ['PAUSE app', 'PAUSE', first]) await admin.query(command);
        const before = await fate(client);
        await admin.query(second);
        return [before, await scalar(client, 'SELECT 1')];
      },
      ['queued', 1],
    ),
  );

  test.each([
    ['PAUSE', 'RESUME app', 'RESUME'],
    ['PAUSE app', 'RESUME', 'RESUME app'],
    ['KILL app', 'RESUME', 'RESUME app'],
  ])('after %s, %s fails and %s works', (pause, wrong, right) =>
    compare(
      async ({ open, admin }) => {
        await admin.query(pause);
        const outcomes = [await works(admin.query(wrong)), await works(admin.query(right))];
        return [...outcomes, await scalar(await open('app'), 'SELECT 1')];
      },
      [false, true, 1],
    ),
  );

  test('USR1 and USR2 pause and resume all, and leave the pause of one database', () =>
    compare(async ({ open, admin, pooler, fate }) => {
      const [app, other] = [await open('app'), await open('other')];
      await admin.query('PAUSE app');
      pooler.signal('SIGUSR1');
      await waitFor(async () => (await fate(other)) === 'queued');
      pooler.signal('SIGUSR2');
      await other.query('SELECT 1');
      const outcome = await fate(app);
      await admin.query('RESUME app');
      return outcome;
    }, 'queued'));

  test('DISABLE refuses new clients and leaves the others, until ENABLE', () =>
    compare(
      async ({ open, admin }) => {
        const client = await open('app');
        await admin.query('DISABLE app');
        const during = [await works(open('app')), await works(client.query('SELECT 1'))];
        await admin.query('ENABLE app');
        return [...during, await works(open('app'))];
      },
      [false, true, true],
    ));

  test('KILL drops the clients of one database, and new ones wait', () =>
    compare(async ({ open, admin, queued }) => {
      const [app, other] = [await open('app'), await open('other')];
      await admin.query('KILL app');
      await dropped(app);
      const late = open('app').then((client) => scalar(client, 'SELECT 1'));
      await queued('app');
      await admin.query('RESUME app');
      return (await late) + (await scalar(other, 'SELECT 1'));
    }, 2));

  test('RECONNECT lets a transaction finish, and WAIT_CLOSE waits for it', () =>
    compare(
      async ({ open, admin, pooler }) => {
        const client = await open('app');
        const pid = await scalar(client, `BEGIN; ${PID}`);
        await admin.query('RECONNECT app');
        let closed = false;
        const wait = (await connect(pooler, ADMIN)).query('WAIT_CLOSE app');
        void wait.then(() => (closed = true));
        const during = [pid === (await scalar(client, PID)), closed];
        await client.query('COMMIT');
        await wait;
        return [...during, pid === (await scalar(client, PID))];
      },
      [true, false, false],
    ));

  test('RECONNECT leaves a session alone, unless server_fast_close is on', () =>
    compare(async ({ open, admin }) => {
      const client = await open('session');
      await client.query('SELECT 1');
      await admin.query('RECONNECT session');
      await client.query('BEGIN');
      await admin.query('SET server_fast_close = 1');
      await admin.query('RECONNECT session');
      await client.query('COMMIT');
      await admin.query('WAIT_CLOSE session');
      return dropped(client);
    }, true));

  test('HUP takes back a SET', () =>
    compare(async ({ admin, pooler }) => {
      await admin.query('SET verbose = 0');
      await admin.query("SET pool_mode = 'statement'");
      pooler.signal('SIGHUP');
      return waitFor(
        async () => (await admin.show('config', { key: 'pool_mode' }))[0].value === 'transaction',
      );
    }, true));

  test.each(['PAUSE', 'RESUME', 'DISABLE', 'ENABLE', 'KILL', 'RECONNECT', 'WAIT_CLOSE'])(
    '%s refuses a database that does not exist',
    (verb) => compare(({ admin }) => works(admin.query(`${verb} nowhere`)), false),
  );
});

test('INT waits for a session-mode client, and for no idle client without a server', async () => {
  const compare = await both({ session: '', pooled: 'pool_mode=transaction' });
  await compare(
    async ({ open, pooler }) => {
      const [holder, idle] = [await open('session'), await open('pooled')];
      for (const client of [holder, idle]) await client.query('SELECT 1');
      pooler.signal('SIGINT');
      await pooler.until(() => pooler.output.includes('SIGINT'));
      // Long enough for either to look at its clients a few times.
      const outcomes = [];
      for (let count = 0; count < 3; count++) {
        outcomes.push(await works(holder.query('SELECT pg_sleep(0.25)')));
      }
      await holder.end();
      return [...outcomes, (await pooler.exited).code];
    },
    [true, true, true, 0],
  );
});

test('query_timeout ends an idle transaction, and SHUTDOWN ends everything at once', async () => {
  const compare = await both({ session: '' }, 'query_timeout = 0.5');
  await compare(async ({ open }) => {
    const client = await open('session');
    await client.query('BEGIN');
    return dropped(client);
  }, true);
  await compare(async ({ open, admin, pooler }) => {
    await (await open('session')).query('BEGIN');
    await works(admin.query('SHUTDOWN'));
    return (await pooler.exited).code;
  }, 0);
});
