// The same `+group` and `samerole` rules, in PostgreSQL's pg_hba.conf and in scrampool's HBA file.

import { expect, test } from 'vitest';
import { type Address, connect, startPostgres, startProxy } from '../support/index.js';

const RULES = [
  'host shop +suspended all reject',
  'host samerole all all scram-sha-256',
  'host shop +staff all scram-sha-256',
  'host shop all all reject',
];
const NAMES = ['staff', 'member', 'nested', 'chief', 'outsider', 'barred', 'namesake'];

const server = await startPostgres({ hba: ['host postgres all all scram-sha-256', ...RULES] });
const roles = await Promise.all(NAMES.map((user) => server.createRole({ user })));
await server.sql('CREATE DATABASE shop');
await server.sql(`CREATE ROLE suspended; CREATE ROLE shop;
  ALTER ROLE chief SUPERUSER; ALTER ROLE nested NOINHERIT;
  GRANT staff TO member, barred; GRANT member TO nested;
  GRANT suspended TO barred; GRANT shop TO namesake`);

const files = {
  hba: RULES.join('\n'),
  users: roles.map(({ user, password }) => `"${user}" "${password}"`).join('\n'),
};
const auth = { hba_file: 'hba', file: 'users', cache: { ttl: 0, stale_if_error: '1h' } };

async function admittedBy(to: Address) {
  const admitted = [];
  for (const role of roles) {
    const client = await connect(to, { ...role, database: 'shop' }).catch(() => undefined);
    if (client) admitted.push(role.user);
  }
  return admitted;
}

test.each([
  ['the lookup function', {}],
  ['a custom query', { sql: 'SELECT $1::text, NULL::text' }],
])('with %s, the same roles get in as in PostgreSQL', async (_, query) => {
  const proxy = await startProxy({ auth: { ...auth, query } }, { server, files });
  const direct = await admittedBy(server);
  expect(direct).toEqual(['staff', 'member', 'nested', 'namesake']);
  expect(await admittedBy(proxy)).toEqual(direct);
});

test('nobody gets in once pg_auth_members cannot be read', async () => {
  const proxy = await startProxy({ auth }, { server, files });
  expect(await admittedBy(proxy)).toContain('member');
  await server.sql('REVOKE SELECT ON pg_auth_members FROM PUBLIC');
  expect(await admittedBy(proxy)).toEqual([]);
  await proxy.waitForLog('permission denied');
});
