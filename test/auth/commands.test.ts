import pg from 'pg';
import { describe, expect, test } from 'vitest';
import { parseUserlist } from '../../src/auth/sources/userlist.js';
import { keysMatch, parseKeys, parseVerifier } from '../../src/scram/index.js';
import {
  connect,
  failure,
  postgres,
  psql,
  scalar,
  scrampool,
  startPostgres,
  uniqueName,
} from '../support/index.js';

describe('hash', () => {
  test('prints a verifier that libpq logs in with, for a non-ASCII password', async () => {
    const password = 'pa\u0308ss \u2168 ünï';
    const input = `\ufeff${password}\r\n`;
    const { stdout } = await scrampool(['hash', '--iterations', '119680'], { input });
    expect(stdout).toMatch(/^SCRAM-SHA-256\$119680:\S+\n$/);
    // On the shared server, this role would change the mocks that other tests see.
    const server = await startPostgres();
    const { user } = await server.createRole({ password: stdout.trim() });
    const login = { user, password, database: 'postgres' };
    expect((await psql(server, login, 'SELECT current_user')).stdout.trim()).toBe(user);
  });

  test('with a role, prints matching SQL and userlist lines', async () => {
    const { user } = await postgres.createRole({ user: uniqueName('An "odd" name') });
    const { stdout } = await scrampool(['hash', '--role', user], { input: 'hunter2' });
    const [sql, line] = stdout.split('\n');
    await postgres.sql(sql!);
    const [row] = await postgres.sql('SELECT * FROM pg_authid WHERE rolname = $1', [user]);
    const verifier = parseVerifier(row!.rolpassword);
    expect(parseUserlist(line!, 'users').get(user)?.secret).toEqual({ kind: 'verifier', verifier });
  });

  test.each([
    [[], '\n', 'empty'],
    [[], 'one\ntwo\n', 'one line'],
    [['--iterations', '4095'], 'x', '4096'],
    [['hunter2'], 'x', 'too many arguments'],
  ])('refuses %j with input %j', async (args, input, cause) => {
    const { code, stdout, stderr } = await scrampool(['hash', ...args], { input });
    expect([code, stdout]).toEqual([2, '']);
    expect(stderr).toContain(cause);
  });
});

test('keys prints the keys of a verifier, and only for its password', async () => {
  const { user, password } = await postgres.createRole();
  const [row] = await postgres.sql('SELECT * FROM pg_authid WHERE rolname = $1', [user]);
  const verifier: string = row!.rolpassword;
  const keys = (text: string, input: string) => scrampool(['keys', '--verifier', text], { input });
  const [right, wrong, cut] = await Promise.all([
    keys(verifier, password),
    keys(verifier, 'wrong'),
    keys(verifier.slice(0, -4), password),
  ]);
  expect(keysMatch(parseKeys(right.stdout.trim()), parseVerifier(verifier))).toBe(true);
  expect(wrong).toMatchObject({ code: 1, stdout: '' });
  expect(cut).toMatchObject({ code: 2, stdout: '' });
  expect(cut.stderr).not.toContain(verifier.slice(20, 40));
});

describe('setup-sql', async () => {
  const lookup = await postgres.createRole({ user: uniqueName("o'dd \\ $setup$") });
  const other = await postgres.createRole();
  const sqlFor = async (...flags: string[]) =>
    (await scrampool(['setup-sql', '--auth-user', lookup.user, ...flags])).stdout;
  const setup = await sqlFor();
  const LOOKUP = 'SELECT secret FROM scrampool.lookup_v1($1)';
  const SECRET = 'SELECT mock_secret FROM scrampool.mock_profile_v1()';

  test('lets the lookup role call the functions and nothing more, however often it runs', async () => {
    const database = await postgres.createDatabase();
    const defaults = ['SCHEMAS', 'TABLES', 'FUNCTIONS'].map(
      (kind) => `ALTER DEFAULT PRIVILEGES GRANT ALL ON ${kind} TO ${other.user};`,
    );
    await postgres.sql(defaults.join('') + setup, [], database);
    const client = await connect(postgres, { ...lookup, database });
    const secret = await scalar(client, SECRET);
    expect(secret).toMatch(/^[0-9a-f-]{32,}$/);
    expect(await scalar(client, LOOKUP, [other.user])).toMatch(/^SCRAM-SHA-256\$/);
    expect(await scalar(client, LOOKUP, ['postgres'])).toBeNull();
    for (const sql of ['TABLE scrampool.mock_secret', 'CREATE TABLE scrampool.t ()']) {
      expect((await failure(client.query(sql))).code).toBe('42501');
    }
    const stranger = await connect(postgres, { ...other, database });
    await postgres.sql(`GRANT USAGE ON SCHEMA scrampool TO ${other.user}`, [], database);
    for (const sql of [LOOKUP.replace('$1', "'x'"), SECRET, 'TABLE scrampool.mock_secret']) {
      expect((await failure(stranger.query(sql))).code).toBe('42501');
    }

    await client.query("CREATE TEMP TABLE pg_authid AS SELECT 'x'::name AS rolname");
    expect(await scalar(client, LOOKUP, ['x'])).toBeUndefined();

    const input = await sqlFor('--allow-superusers');
    const again = await psql(postgres, { ...postgres.superuser, database }, [], { input });
    expect(again).toMatchObject({ code: 0, stderr: '' });
    expect(await scalar(client, SECRET)).toBe(secret);
    expect(await scalar(client, LOOKUP, ['postgres'])).toMatch(/^SCRAM-SHA-256\$/);
  });

  test('refuses a schema that another role owns, and an installer who is no superuser', async () => {
    const database = await postgres.createDatabase({ owner: other.user });
    const owner = await connect(postgres, { ...other, database });
    await expect(owner.query(setup)).rejects.toThrow('may not read pg_authid');
    await owner.query('CREATE SCHEMA scrampool');
    await expect(postgres.sql(setup, [], database)).rejects.toThrow('not a superuser');
    const missing = setup.replace(pg.escapeLiteral(lookup.user).trim(), "'no such role'");
    await expect(postgres.sql(missing, [], database)).rejects.toThrow('does not exist');
  });
});
