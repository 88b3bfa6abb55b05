import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { formatAddress } from '../../src/config/address.js';
import { configFromObject } from '../../src/config/load.js';
import {
  consoleAuthDatabase,
  poolSettings,
  resolveDatabase,
  userSettings,
} from '../../src/config/resolve.js';
import { applySetting, listSettings } from '../../src/config/settings.js';
import { configFromUpstream } from '../../src/config/upstream.js';

const config = configFromObject({
  clusters: {
    main: {
      hosts: ['a', '[::1]:5433'],
      tls: { ca_file: '/ca' },
      max_server_connections: 9,
      auth_query: { user: 'other' },
    },
  },
  databases: {
    '*': { host: 'fallback' },
    '*_ro': { cluster: 'main', dbname: '$1', target: 'standby' },
    't_*_*': { cluster: 'main', dbname: '$2_$1', tls: { mode: 'require' } },
    exact_ro: {
      host: 'x',
      pool: { size: 2, min_size: 1 },
      timeouts: { query: 1 },
      auth_query: { database: 'd' },
    },
  },
  users: { '*': { max_clients: 5 }, batch: { pool: { size: 3 }, max_server_connections: 4 } },
  pool: { mode: 'session' },
  auth: {
    query: { user: 'lookup', password: 'hunter2', tls: { cert_file: '/c', key_file: '/k' } },
  },
});

describe('databases', () => {
  test('a name that would pass 63 bytes on the server is not served', () => {
    const tenants = configFromObject({
      databases: { 't_*': { host: 'a', dbname: 'tenant_$1' }, '*': { host: 'b' } },
    });
    expect(resolveDatabase(tenants, `t_${'é'.repeat(28)}`)?.dbname).toHaveLength(35);
    expect(resolveDatabase(tenants, `t_${'é'.repeat(28)}x`)).toBeUndefined();
  });

  test.each([
    ['exact_ro', 'exact_ro', 'exact_ro'],
    ['shop_ro', '*_ro', 'shop'],
    ['t_a_b_ro', 't_*_*', 'b_ro_a'],
    ['$&_ro', '*_ro', '$&'],
    ['_ro', '*', '_ro'],
    ['constructor', '*', 'constructor'],
  ])('%s selects %s', (name, entry, dbname) => {
    expect(resolveDatabase(config, name)).toMatchObject({ name, entry, dbname });
  });

  test("no pattern takes the console's names", () => {
    expect(resolveDatabase(config, 'pgbouncer')).toBeUndefined();
  });

  test('a database takes what its cluster shares', () => {
    expect(resolveDatabase(config, 't_a_b')).toMatchObject({
      hosts: [
        { host: 'a', port: 5432 },
        { host: '::1', port: 5433 },
      ],
      target: 'primary',
      tls: { mode: 'require', ca_file: '/ca' },
      cluster_max_server_connections: 9,
    });
    expect(resolveDatabase(config, 'a_ro')?.tls.mode).toBe('verify-full');
    expect(resolveDatabase(config, 'a')).toMatchObject({ target: 'any', tls: { mode: 'prefer' } });
  });

  test('a lookup as another role inherits no secret', () => {
    expect(resolveDatabase(config, 'exact_ro')?.auth_query).toMatchObject({
      password: 'hunter2',
      database: 'd',
      tls: { cert_file: '/c' },
    });
    const other = resolveDatabase(config, 'a_ro')?.auth_query;
    expect(other).toMatchObject({ user: 'other', database: 'postgres', tls: { ca_file: '/ca' } });
    expect(JSON.stringify(other)).not.toMatch(/hunter2|cert_file/);
  });

  test('overrides merge key by key', () => {
    expect(poolSettings(config, resolveDatabase(config, 'exact_ro')!, 'batch')).toMatchObject({
      pool: { mode: 'session', size: 3, min_size: 1 },
      timeouts: { query: 1000, server_connect: 15_000 },
    });
    expect(userSettings(config, 'batch')).toEqual({ max_clients: 5, max_server_connections: 4 });
  });

  test('with several servers or lookups, none vouches for the console unless named', () => {
    expect(consoleAuthDatabase(config)).toBeUndefined();
    const withTenant = (tenant: object) =>
      configFromObject({
        databases: { tenant: { host: 'a', ...tenant }, '*': { host: 'a' } },
        auth: { query: { user: 'lookup' } },
      });
    expect(consoleAuthDatabase(withTenant({}))?.auth_query?.database).toBe('postgres');
    expect(consoleAuthDatabase(withTenant({ auth_query: { database: 'tenant' } }))).toBeUndefined();
  });
});

describe('--upstream', () => {
  test('takes what libpq URLs hold', () => {
    const upstream = 'postgresql://a%40b:p%2Fw@d@one:5433,[::1]/admin?sslmode=require';
    const made = configFromUpstream({ upstream, listen: '[::]:7000', http: 'off' });
    expect(made).toMatchObject({ listen: { host: ['::'], port: 7000 }, http: false });
    expect(resolveDatabase(made, 'shop')).toMatchObject({
      dbname: 'shop',
      hosts: [
        { host: 'one', port: 5433 },
        { host: '::1', port: 5432 },
      ],
      tls: { mode: 'require' },
      auth_query: { user: 'a@b', password: 'p/w@d', database: 'admin' },
    });
  });

  test('sslrootcert=system verifies by the public authorities', () => {
    vi.stubEnv('SSL_CERT_FILE', undefined);
    onTestFinished(() => void vi.unstubAllEnvs());
    const made = configFromUpstream({ upstream: 'postgres://a@db?sslrootcert=system' });
    expect(resolveDatabase(made, 'x')?.tls).toMatchObject({ mode: 'verify-full' });
    expect(resolveDatabase(made, 'x')?.tls.ca_file).toBeUndefined();
  });

  test.each([
    ['old:5433?host=new', 'new:5433'],
    ['db:5433?port=5434', 'db:5434'],
    ['db:5433?port=', 'db:5432'],
    [':5433', 'localhost:5433'],
    ['?host=::1&port=5433', '[::1]:5433'],
    ['?host=one,two&port=5433', 'one:5433 two:5433'],
    ['?host=one,two&port=5433,5434', 'one:5433 two:5434'],
    ['?host=one,,three&port=,5433,', 'one:5432 localhost:5433 three:5432'],
    ['one:1,two:2?port=3', 'one:3 two:3'],
    ['one:1,two?host=three,four', 'three:1 four:5432'],
    ['%2Frun%2Fpg:5433', '/run/pg:5433'],
  ])('reads %s as libpq does', (address, hosts) => {
    const made = configFromUpstream({ upstream: `postgres://a@${address}` });
    expect(resolveDatabase(made, 'x')?.hosts.map(formatAddress).join(' ')).toBe(hosts);
  });

  test('takes a socket directory', () => {
    const made = configFromUpstream({ upstream: 'postgres://a@?host=/run/pg&port=5433' });
    expect(resolveDatabase(made, 'x')?.hosts).toEqual([{ host: '/run/pg', port: 5433 }]);
  });

  test.each([
    'mysql://a:hunter2@db',
    'postgres://:hunter2@db',
    'postgres://a:hunter2/x@db',
    'postgres://a:hunter2%@db',
    'postgres://a:hunter2@db:99999',
    'postgres://a:hunter2@db?port=1,2',
    'postgres://a:hunter2@one,two?host=three',
    'postgres://a:hunter2@db?sslmode=yes',
    'postgres://a:b@db?hunter2=1',
    'postgres://a:hunter2@db?sslrootcert=system&sslmode=require',
  ])('refuses %s without printing it', (upstream) => {
    expect(() => configFromUpstream({ upstream })).toThrow(/^(?!.*hunter2)--upstream/s);
  });
});

describe('single settings', () => {
  const shown = (from: typeof config, name: string) =>
    listSettings(from).find((each) => each.name === name);

  test("are set under PgBouncer's names and ours, in a copy", () => {
    expect(applySetting(config, 'QUERY_TIMEOUT', '1.5').timeouts.query).toBe(1500);
    expect(applySetting(config, 'timeouts.query', '2m').timeouts.query).toBe(120_000);
    expect(applySetting(config, 'admin_users', 'a, b').admin.users).toEqual(['a', 'b']);
    const capped = applySetting(config, 'max_db_connections', '7');
    expect(resolveDatabase(capped, 'a_ro')?.max_server_connections).toBe(7);
    expect(shown(capped, 'max_db_connections')?.value).toBe('7');
    expect(applySetting(config, 'verbose', '2').log.level).toBe('debug');
    expect(config.timeouts.query).toBe(0);
  });

  test.each([
    ['pool_mod', 'session', /did you mean/],
    ['tcp_keepalive', '1', /see listen.tcp_keepalive/],
    ['default_pool_size', 'x', /whole number/],
    ['min_pool_size', '21', /at most/],
    ['auth_hba_file', '/other', /in the file/],
  ])('%s = %s is refused', (name, value, expected) => {
    expect(() => applySetting(config, name, value)).toThrow(expected);
  });

  test("are listed in PgBouncer's units, without secrets", () => {
    expect(shown(config, 'server_lifetime')).toMatchObject({ value: '3600', default: '3600' });
    expect(shown(config, 'max_user_connections')?.value).toBe('0');
    expect(JSON.stringify(listSettings(config))).not.toContain('hunter2');
  });
});
