import { expect, test } from 'vitest';
import { configFromObject } from '../../src/config/load.js';
import { consoleAuthDatabase, poolSettings, resolveDatabase } from '../../src/config/resolve.js';
import { applySetting, settingForLog } from '../../src/config/settings.js';

const config = configFromObject({
  databases: { 't_*': { host: 'db', dbname: 'tenant_$1', pool: { min_size: 1 } } },
  auth: { query: { user: 'lookup' } },
});

test("SET changes one of a pattern's databases, and not who vouches for the console", () => {
  const changed = applySetting(config, 'databases.t_A.b.POOL.size', '3');
  const own = resolveDatabase(changed, 't_A.b')!;
  expect(own.dbname).toBe('tenant_A.b');
  expect(poolSettings(changed, own, 'ann').pool).toMatchObject({ size: 3, min_size: 1 });
  expect(poolSettings(changed, resolveDatabase(changed, 't_c')!, 'ann').pool.size).toBe(20);
  expect(consoleAuthDatabase(changed)).toEqual(consoleAuthDatabase(config));
});

test('SET of a pattern changes all its databases', () => {
  const changed = applySetting(config, 'databases.t_*.max_clients', '3');
  expect(resolveDatabase(changed, 't_c')!.max_clients).toBe(3);
});

test.each([
  ['databases.other.pool.size', '1', 'database "other" is not configured'],
  ['databases.t_a*.pool.size', '1', 'is not configured'],
  ['databases.t_a.host', 'elsewhere', 'SET takes max_clients'],
  ['users.ann.password', 'secret', 'SET takes max_clients'],
  ['users.ann.pool.sise', '1', 'SET takes max_clients'],
  ['users.__proto__.max_clients', '1', 'SET takes max_clients'],
  ['users.ann.max_clients', '-1', 'users.ann.max_clients: '],
])('SET %s = %s is refused', (key, value, message) => {
  expect(() => applySetting(config, key, value)).toThrow(message);
});

test.each([
  ['default_pool_size', true],
  ['users.ann.timeouts.query', true],
  ['pool.connect_query', false],
  ['users.ann.pool.reset_query', false],
  ['users.ann.password', false],
  ['auth.query.password', false],
])('the value of %s is logged: %s', (key, isLogged) => {
  expect(settingForLog(key, '5')).toBe(isLogged ? '5' : undefined);
});
