import { expect, test } from 'vitest';
import {
  connect,
  failure,
  type Login,
  postgres,
  startProxy,
  tempDir,
  waitFor,
} from '../support/index.js';

const login = await postgres.createLogin();
const { database } = login;
const role = async () => ({ ...(await postgres.createRole()), database });
const [staff, team, nested, outsider, chief, suspended] = await Promise.all([
  role(),
  role(),
  role(),
  role(),
  role(),
  role(),
]);
await postgres.sql(`GRANT ${staff.user} TO ${team.user}, ${login.user};
  ALTER ROLE ${nested.user} NOINHERIT; GRANT ${team.user} TO ${nested.user};
  ALTER ROLE ${chief.user} SUPERUSER`);

const dir = tempDir();
const users = [nested, outsider, chief].map(({ user, password }) => `"${user}" "${password}"`);
const auth = {
  file: dir.write('users', users.join('\n')),
  hba_file: dir.write(
    'hba',
    `host all +${suspended.user} all reject
     host all +${staff.user} all scram-sha-256
     host all ${outsider.user} all ldap ldapserver=elsewhere
     host all all all reject`,
  ),
};
const proxy = await startProxy({ auth });
const outcome = (who: Login, to = proxy) =>
  connect(to, who).then(
    () => 'in',
    (error: Error) => error.message,
  );

test('+group admits the role and its members at any depth, and no other superuser', async () => {
  for (const member of [staff, login, nested]) expect(await outcome(member)).toBe('in');
  expect(await outcome(chief)).toMatch(/^pg_hba.conf rejects .* no encryption$/);
  expect(await outcome({ ...login, user: 'nobody' })).toMatch(/^pg_hba.conf rejects/);
  expect(await outcome({ ...login, password: 'wrong' })).toMatch(/^password authentication/);
});

test('a grant counts without a reload, in a login that is under way too', async () => {
  const member = await role();
  await postgres.sql(`GRANT ${staff.user} TO ${member.user}`);
  const password = async () => {
    await postgres.sql(`GRANT ${suspended.user} TO ${member.user}`);
    await waitFor(async () => (await outcome(member)).includes('rejects'));
    return member.password;
  };
  const late = await failure(connect(proxy, { ...member, password } as unknown as Login));
  expect(late).toMatchObject({ code: '28000', message: expect.stringContaining('rejects') });
});

test('a method that is lacking warns, and refuses its logins with the reason', async () => {
  await proxy.waitForLog(/hba:3: the method .*ldap/, 0);
  expect(await outcome(outsider)).toMatch(/rejects .*"ldap" is not supported/);
});

test('a membership that cannot be read refuses the login', async () => {
  const hba_file = dir.write(
    'open',
    `host all +${suspended.user} all reject\nhost all all all md5`,
  );
  const blind = await startProxy({ auth: { ...auth, hba_file, query: { password: 'wrong' } } });
  expect(await outcome(nested, blind)).toMatch(/memberships could not be read/);
});
