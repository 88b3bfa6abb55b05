import { expect, test } from 'vitest';
import {
  ADMIN,
  failure,
  int32,
  msg,
  postgres,
  startWithConsole,
  waitFor,
  Wire,
} from '../support/index.js';
import { SMALL_HEAP } from './small.js';

const login = await postgres.createLogin();
const [salt, key] = [513, 32].map((bytes) => Buffer.alloc(bytes).toString('base64'));
const secrets = {
  [ADMIN.user]: ADMIN.password,
  legacy: `md5${'0'.repeat(32)}`,
  salty: `SCRAM-SHA-256$4096:${salt}$${key}:${key}`,
};
const { proxy, admin } = await startWithConsole(
  { auth: { hba_file: 'hba' } },
  {
    nodeArgs: SMALL_HEAP,
    files: {
      hba: 'host all legacy all md5\nhost all all all scram-sha-256',
      'console-users.txt': Object.entries(secrets)
        .map(([name, secret]) => `"${name}" "${secret}"\n`)
        .join(''),
    },
  },
);

/** Whatever is said to a packet, up to the first request for a password. */
async function answerTo(packet: Buffer) {
  const wire = await Wire.open(proxy);
  wire.send(packet);
  return (await wire.readUntil('R')).types;
}

test('a startup packet may have 10,000 bytes after its length', async () => {
  const padded = (bytes: number) => msg.startup({ user: login.user, 'a.b': 'x'.repeat(bytes) });
  const room = 10_004 - padded(0).length;
  expect(await answerTo(padded(room))).toBe('R');
  expect(await answerTo(padded(room + 1))).toBe('');
  await proxy.waitForLog('invalid length of startup packet');
});

test('a cancel request with too long a key is closed', async () => {
  expect(await answerTo(msg.cancel(1, Buffer.alloc(257)))).toBe('');
  await proxy.waitForLog('invalid length of cancel request');
});

test.each([
  ['SCRAM', login.user, 1024],
  ['MD5', 'legacy', 65_535],
])('too long a %s message is refused by its header', async (_method, user, limit) => {
  const wire = await Wire.open(proxy);
  wire.send(msg.startup({ user, database: login.database }));
  await wire.readUntil('R');
  wire.send(Buffer.from('p'), int32(4 + limit + 1));
  expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '28P01' });
});

test('a role whose salt is too long cannot log in, and the log says why', async () => {
  expect((await failure(Wire.connect(proxy, { ...login, user: 'salty' }))).code).toBe('28P01');
  await proxy.waitForLog('513 bytes of salt');
});

test('one console client too many is refused, and no other client is', async () => {
  const others = await Promise.all(Array.from({ length: 99 }, () => Wire.connect(proxy, ADMIN)));
  expect((await failure(Wire.connect(proxy, ADMIN))).code).toBe('53300');
  await proxy.waitForLog('the console serves at most 100 clients');
  await Wire.connect(proxy, login);
  others.forEach((wire) => wire.destroy());
  await waitFor(async () => (await admin.show('clients', { user: ADMIN.user })).length === 1);
});

test('one console portal too many is refused', async () => {
  const wire = await Wire.connect(proxy, ADMIN);
  const binds = Array.from({ length: 17 }, (_, n) => msg.bind('', [], `p${n}`));
  const { types, error } = await wire.exchange(msg.parse('SHOW VERSION'), ...binds, msg.sync());
  expect([types, error?.C]).toEqual([`1${'2'.repeat(16)}EZ`, '54000']);
});

test('one HTTP connection too many is closed, until another has gone', async () => {
  const http = { host: proxy.host, port: proxy.httpPort! };
  const wires: Wire[] = [];
  while (wires.length < 257) wires.push(await Wire.open(http));
  await wires.at(-1)!.readToEnd();
  expect(wires.filter(({ closed }) => !closed).length).toBeGreaterThan(250);
  await proxy.waitForLog('too many HTTP connections');
  wires.forEach((wire) => wire.destroy());
  await waitFor(() => proxy.isReady());
});
