import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { BUNDLED_MAIN } from '../../tools/system/paths.js';
import {
  WATCHER,
  postgres,
  scrampool,
  start,
  startWithConsole,
  uniqueName,
} from '../support/index.js';

const { proxy } = await startWithConsole({ pool: { size: 2 } });
const { database } = await postgres.createLogin();
const role = await postgres.createRole({ user: uniqueName('a\x1b[2J\x9b') });
await (await proxy.connect({ ...role, database })).query('begin');

const url = `postgres://${WATCHER.user}@${proxy.host}:${proxy.port}`;
const env = { PGPASSWORD: WATCHER.password, HOME: proxy.dir.path };

test('--once prints plain text, with the password from a file', async () => {
  const file = proxy.dir.write('pgpass', `*:${proxy.port}:scrampool:*:${WATCHER.password}\n`);
  chmodSync(file, 0o600);
  const { code, stdout } = await scrampool(['top', '--once', url], { env: { PGPASSFILE: file } });
  expect(code).toBe(0);
  expect(stdout).toMatch(/a\\x1b\[2J\\x9b.* \[#####\.{5}\] +1\/2/);
  expect(stdout).not.toMatch(/[^\n\P{Cc}]/u);
});

test("--json prints the console's rows, with libpq's variables in place of a URL", async () => {
  const where = { PGHOST: proxy.host, PGPORT: String(proxy.port), PGUSER: WATCHER.user };
  const { stdout } = await scrampool(['top', '--json'], { env: { ...env, ...where } });
  expect(JSON.parse(stdout).pools).toMatchObject([{ database, user: role.user, sv_active: 1 }]);
  expect(stdout).not.toContain('\x9b');
});

test.each([
  [undefined, 2, 'needs a password'],
  ['wrong', 1, 'password authentication failed for user "watcher"'],
])('with the password %s it says what is wrong', async (PGPASSWORD, code, message) => {
  const outcome = await scrampool(['top', url], { env: { ...env, PGPASSWORD } });
  expect(outcome).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(message) });
});

/** `script` gives the command a terminal. */
function onTerminal(variables: NodeJS.ProcessEnv) {
  const command = `'${process.execPath}' '${BUNDLED_MAIN}' top '${url}'`;
  const all = { ...env, TERM: 'xterm', NO_COLOR: undefined, ...variables };
  return start('script', ['-qec', command, '/dev/null'], { env: all });
}

const hasColor = (text: string) => text.includes('\x1b[32m');

test.runIf(process.platform === 'linux')(
  'on a terminal it asks for the password, outlasts the proxy, and gives the screen back',
  async () => {
    const [top, plain] = [onTerminal({ PGPASSWORD: undefined }), onTerminal({ NO_COLOR: '1' })];
    await top.until(() => top.stdout.includes('Password: '));
    top.child.stdin.write(`${WATCHER.password}\r`);
    for (const each of [top, plain]) await each.until(() => each.stdout.includes('Statements'));
    expect([top.stdout, plain.stdout].map(hasColor)).toEqual([true, false]);
    expect(top.stdout).not.toContain(WATCHER.password);

    await proxy.stop();
    await top.until(() => top.stdout.includes('cannot read the console'));
    top.child.stdin.write('q');
    expect((await top.exited).code).toBe(0);
    expect(top.stdout.endsWith('\x1b[?1049l')).toBe(true);
  },
);
