import { performance } from 'node:perf_hooks';
import { pino } from 'pino';
import { describe, expect, test, vi } from 'vitest';
import type { Login, Proof } from '../../src/clients/client.js';
import { configFromObject } from '../../src/config/load.js';
import { resolveDatabase } from '../../src/config/resolve.js';
import { HostDirectory } from '../../src/hosts/directory.js';
import { RoleIdentity, RoleKey } from '../../src/pools/identity.js';
import { PoolManager } from '../../src/pools/manager.js';
import { holdsKey } from '../../src/pools/snapshot.js';
import {
  defer,
  failure,
  postgres,
  scalar,
  startPostgres,
  startProxy,
  waitFor,
} from '../support/index.js';
import { connectMany, overruns, SERVER, untilBackends, work } from './load.js';

const proof = (identity: string, fetchedAt: number, oid?: number): Proof => ({
  secret: { kind: 'password', password: identity },
  identity,
  fetchedAt,
  oid,
});

test('an older login never replaces a newer key', () => {
  const key = new RoleKey();
  const offers = [proof('a', 1), proof('b', 3), proof('a', 2), proof('b', 4)];
  expect(offers.map((each) => key.offer(each))).toEqual([true, true, false, false]);
  expect(key.secret).toEqual({ kind: 'password', password: 'b' });
});

test.each([
  ['a new password of the same role', proof('a', 1, 10), proof('b', 2, 10), false],
  ['a new OID', proof('a', 1, 10), proof('a', 2, 11), true],
  ['a new verifier where there is no OID', proof('a', 1), proof('b', 2), true],
  ['an older lookup', proof('a', 2, 10), proof('b', 1, 9), false],
  ['a lookup that found nothing', proof('a', 1, 10), proof('', 2), false],
])('whether servers are retired for %s', (_name, first, second, retired) => {
  const identity = new RoleIdentity();
  expect([identity.observe(first), identity.observe(second)]).toEqual([false, retired]);
});

describe('pools', () => {
  function setUp(maxPools?: number, databases = {}) {
    const log = pino({ level: 'silent' });
    const config = configFromObject({
      databases: { '*': SERVER, ...databases },
      auth: { query: postgres.lookup },
    });
    const hosts = new HostDirectory(config, log);
    const credentials = { onChange: () => {}, refresh: async () => {} };
    const pools = new PoolManager({ config, hosts, credentials, log, maxPools });
    defer(() => pools.close().then(() => hosts.close()));
    const join = (database: string, given = proof('a', 1, 10)) => {
      const resolved = resolveDatabase(config, database);
      return pools.join({ database, resolved, user: 'app', proof: given } as Login);
    };
    return { pools, join };
  }

  test('hold a key until the last client leaves', () => {
    const { pools, join } = setUp();
    const held = [join('a'), join('a')].map((membership) => {
      membership.leave();
      return holdsKey([...pools][0]!);
    });
    expect(held).toEqual([true, false]);
  });

  test('keep apart the clients of a former role, and those without a key', () => {
    const { join } = setUp();
    const members = [
      join('a', proof('a', 1, 10)),
      join('a', proof('b', 3, 11)),
      join('a', { ...proof('b', 3, 11), secret: undefined }),
      join('a', proof('a', 2, 10)),
    ];
    const scopes = members.map(({ scope }) => scope);
    expect(scopes.map((scope) => scopes.indexOf(scope))).toEqual([0, 1, 2, 0]);
  });

  test('under a pattern are dropped after a minute without use', async () => {
    const { pools, join } = setUp();
    join('used');
    join('unused').leave();
    let instant = performance.now();
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => instant);
    defer(() => clock.mockRestore());
    await waitFor(
      () => {
        instant += 20_000;
        return [...pools].length === 1;
      },
      { timeout: Infinity },
    );
    expect([...pools][0]!.database).toBe('used');
  });

  test('are bounded, and one without clients makes room', async () => {
    const { pools, join } = setUp(2);
    const [first] = [join('a'), join('b')];
    expect(() => join('c')).toThrow('too many pools');
    first.leave();
    join('c');
    await waitFor(() => [...pools].length === 2);
    expect([...pools].map(({ database }) => database)).toEqual(['b', 'c']);
  });

  test('that the configuration keeps warm neither make room nor fail for lack of it', () => {
    const warm = {
      ...SERVER,
      force_user: 'app',
      password: 'x',
      paused: true,
      pool: { min_size: 1 },
    };
    const { pools, join } = setUp(2, { a: warm, b: warm, c: warm });
    expect(() => join('d')).toThrow('too many pools');
    expect([...pools].map(({ database }) => database)).toEqual(['a', 'b']);
  });
});

test("a server that trusts the proxy does not make a dropped role's clients the new role", async () => {
  const server = await startPostgres({ hba: ['host all all 127.0.0.1/32 trust'] });
  const proxy = await startProxy({ auth: { cache: { ttl: 0 } } }, { server });
  const { user, password } = await server.createRole();
  const former = await proxy.connect({ user, password, database: 'postgres' });
  await server.sql(`DROP ROLE ${user}`);
  const present = await proxy.connect({
    ...(await server.createRole({ user })),
    database: 'postgres',
  });
  expect((await failure(former.query('SELECT 1'))).message).toContain('reconnect');
  expect(await scalar(present, 'SELECT current_user')).toBe(user);
});

test('logins with a key and without share one pool size, and no server', async () => {
  const login = await postgres.createLogin({ attributes: 'CONNECTION LIMIT 2' });
  const proxy = await startProxy(
    {
      pool: { size: 2 },
      databases: { '*': SERVER },
      users: { [login.user]: { password: login.password } },
      auth: { hba_file: 'hba.conf' },
    },
    { files: { 'hba.conf': 'host all all 127.0.0.1/32 scram-sha-256\n' } },
  );
  const keyed = await connectMany(proxy, login, 3);
  proxy.dir.write('hba.conf', 'host all all 127.0.0.1/32 trust\n');
  await proxy.reload();
  const trusted = await connectMany(proxy, login, 3);
  const [some, others] = await Promise.all([work(keyed, 20), work(trusted, 20)]);
  expect([...some].filter((pid) => others.has(pid))).toEqual([]);
  expect(overruns(proxy)).toEqual([]);
});

test('when force_user changes, transactions finish as the old role and none begins as it', async () => {
  const login = await postgres.createLogin();
  const [before, after] = [await postgres.createRole(), await postgres.createRole()];
  const forcing = ({ user, password }: typeof before) => ({
    databases: { '*': { ...SERVER, force_user: user, password } },
  });
  const proxy = await startProxy(forcing(before));
  const [idle, busy] = [await proxy.connect(login), await proxy.connect(login)];
  await busy.query('BEGIN');
  await proxy.reload(forcing(after));
  expect(await scalar(await proxy.connect(login), 'SELECT current_user')).toBe(after.user);
  expect(await scalar(busy, 'SELECT current_user')).toBe(before.user);
  expect((await busy.query('COMMIT')).command).toBe('COMMIT');
  for (const { errors } of [idle, busy]) {
    expect(await waitFor(() => errors[0])).toMatchObject({ code: '57P01' });
  }
  await untilBackends({ ...login, ...before }, 0);
});
