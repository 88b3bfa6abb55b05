import { expect, test } from 'vitest';
import {
  LOOPBACK,
  MAIN,
  freePort,
  listen,
  postgres,
  psql,
  scrampool,
  start,
  tempDir,
} from '../support/index.js';

await postgres.installLookup();
const { user, password } = postgres.lookup;
const upstream = `postgres://${user}:${encodeURIComponent(password)}@${postgres.host}:${postgres.port}`;
const login = await postgres.createLogin();
const FILE = `databases: { "*": { host: ${postgres.host}, port: ${postgres.port} } }
auth: { query: { user: ${user}, password: "${password}" } }`;

async function run(args: string[], env = {}) {
  const proxy = start(process.execPath, [MAIN, 'run', ...args], { env });
  await proxy.until(() => proxy.stderr.includes('scrampool is ready'));
  return proxy;
}

async function freeAddress() {
  const port = await freePort();
  return { host: LOOPBACK, port, text: `${LOOPBACK}:${port}` };
}

test('--upstream alone serves every database, the console and the probes', async () => {
  const [address, http] = [await freeAddress(), await freeAddress()];
  const flags = ['--listen', address.text, '--http', http.text, '--admin-user', login.user];
  const proxy = await run(['--upstream', upstream, ...flags], { SCRAMPOOL_CONFIG: '/not/used' });
  expect((await psql(address, login, 'select current_user')).stdout.trim()).toBe(login.user);
  expect((await psql(address, { ...login, database: 'scrampool' }, 'RELOAD')).code).toBe(0);
  expect((await fetch(`http://${http.text}/readyz`)).status).toBe(200);
  expect(proxy.output).not.toContain(password);
});

test.each(['SCRAMPOOL_UPSTREAM', 'SCRAMPOOL_CONFIG'])('%s stands in for its flag', async (name) => {
  const address = await freeAddress();
  await run([], {
    SCRAMPOOL_UPSTREAM: '',
    SCRAMPOOL_CONFIG: '',
    [name]: name === 'SCRAMPOOL_CONFIG' ? tempDir().write('a.yaml', FILE) : upstream,
    SCRAMPOOL_LISTEN: address.text,
    SCRAMPOOL_HTTP: 'false',
    SCRAMPOOL_PORT: 'set by Kubernetes',
  });
  expect((await psql(address, login, 'select 1')).stdout).toBe('1\n');
});

test.each([
  [[], 'Usage'],
  [['rum'], 'unknown command'],
  [['run'], '--config FILE or --upstream URL'],
  [['run', '--config', 'a', '--upstream', 'b'], 'not both'],
  [['run', '--config', 'a', '--listen', '1'], 'goes with --upstream'],
  [['run', '--config', '/no/such.yaml'], '/no/such.yaml'],
  [['run', '--upstream', 'mysql://a:hidden@b'], 'postgres://'],
])('%j is wrong usage', async (args, message) => {
  const { code, stderr } = await scrampool(args);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(message) });
  expect(stderr).not.toContain('hidden');
});

test.each(['--listen', '--http'])(
  'a port in use for %s is a failure that names it',
  async (flag) => {
    const taken = await listen((socket) => socket.destroy());
    const free = ['--listen', (await freeAddress()).text, '--http', (await freeAddress()).text];
    const args = ['run', '--upstream', upstream, ...free, flag, `${taken.host}:${taken.port}`];
    expect(await scrampool(args)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(String(taken.port)),
    });
  },
);
