import { expect, test } from 'vitest';
import { failure, postgres, psql, scalar, startProxy } from '../support/index.js';

await postgres.installLookup();
const [login, forced] = [await postgres.createLogin(), await postgres.createRole()];
const entry = { host: postgres.host, port: postgres.port, dbname: login.database };
const userlist = (...roles: { user: string; password: string }[]) =>
  roles.map(({ user, password }) => `"${user}" "${password}"\n`).join('');

const proxy = await startProxy(
  {
    databases: {
      plain: entry,
      forced: { ...entry, force_user: forced.user },
      local: {
        ...entry,
        parameters: { timezone: 'Asia/Tokyo', datestyle: 'German', client_encoding: 'LATIN1' },
      },
    },
    auth: {
      method: 'trust',
      known_roles_only: true,
      file: 'users.txt',
      server_passwords_from_file: true,
      query: { user: postgres.lookup.user },
    },
  },
  { files: { 'users.txt': userlist(login, forced, postgres.lookup) } },
);
const whoIs = async (user: string, database: string) =>
  scalar(await proxy.connect({ user, database }), 'SELECT current_user');

test('known_roles_only keeps a stranger from a forced role', async () => {
  const lookedUp = await postgres.createRole();
  expect(await whoIs(lookedUp.user, 'forced')).toBe(forced.user);
  expect((await failure(whoIs('stranger', 'forced'))).code).toBe('28000');
  await proxy.waitForLog('auth.known_roles_only');
});

test("a database's parameters are defaults: they come back after RESET, and a client's own win", async () => {
  const ask = `SELECT concat_ws('|', current_setting('timezone'), current_setting('datestyle'),
    current_setting('client_encoding'))`;
  const args = ['-c', "SET timezone = 'UTC'", '-c', 'RESET ALL', '-c', ask];
  const answer = async (env: NodeJS.ProcessEnv) =>
    (await psql(proxy, { ...login, database: 'local' }, args, { env })).stdout.trim();
  expect(await answer({ PGCLIENTENCODING: undefined })).toBe('Asia/Tokyo|German, DMY|LATIN1');
  expect(await answer({ PGTZ: 'Europe/Rome' })).toBe('Europe/Rome|German, DMY|UTF8');
});

test('passwords toward the server come from auth.file, anew at each reload', async () => {
  expect(await whoIs(login.user, 'plain')).toBe(login.user);
  const added = await postgres.createRole();
  expect((await failure(whoIs(added.user, 'plain'))).severity).toBe('FATAL');
  proxy.dir.write('users.txt', userlist(added, postgres.lookup));
  await proxy.reload();
  await expect.poll(() => whoIs(added.user, 'plain')).toBe(added.user);
});
