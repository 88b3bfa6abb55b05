import { expect, test } from 'vitest';
import {
  frame,
  int32,
  msg,
  postgres,
  scriptedServer,
  startProxy,
  waitFor,
  Wire,
} from '../support/index.js';

const text = (value: string) => Buffer.from(value, 'latin1');
const READY = frame('Z', text('I'));
const DONE = Buffer.concat([frame('C', 'SELECT 0'), READY]);

/** What the server answers to each Query, by its text. */
const ANSWERS: Record<string, Buffer> = {
  unasked: frame('2'),
  'unknown type': frame('?'),
  oversized: Buffer.concat([text('T'), int32(1 << 30)]),
  'negative length': Buffer.concat([text('D'), int32(-5)]),
  'bad status': frame('Z', text('X')),
  'unterminated error': frame('E', text('SERROR')),
  'unterminated parameter': frame('S', text('name')),
  'endless parameters': Buffer.concat(
    Array.from({ length: 1001 }, (_, n) => frame('S', `p${n}`, '')),
  ),
  truncated: frame('T', text('abcdef')).subarray(0, 8),
  'second ready': Buffer.concat([DONE, READY]),
  silence: Buffer.alloc(0),
};

const CHATTER = Buffer.concat([
  frame('N', 'SNOTICE', 'Mfor the first', ''),
  frame('A', int32(1), 'c', ''),
]);

/** The connection that has the Query `held`, which the test itself answers. */
let holding: Wire | undefined;

const server = await scriptedServer(async (wire) => {
  if ((await wire.readStartup()).body.readInt32BE() !== 3 << 16) return wire.destroy();
  wire.send(frame('R', int32(0)), frame('K', int32(1), int32(2)), READY);
  for (;;) {
    const [sql = ''] = (await wire.read()).strings;
    if (sql === 'held') holding = wire;
    else wire.send(ANSWERS[sql] ?? DONE);
    if (sql === 'truncated') wire.socket.end();
  }
});
const login = await postgres.createLogin();
const [role] = await postgres.sql('select rolpassword from pg_authid where rolname = $1', [
  login.user,
]);
const proxy = await startProxy(
  {
    databases: { '*': { ...server, tls: { mode: 'disable' } } },
    auth: { query: null, file: 'users.txt' },
    pool: { size: 1 },
    timeouts: { query: '2s', cancel_wait: '300ms' },
  },
  { files: { 'users.txt': `"${login.user}" "${role!.rolpassword}"\n` } },
);
const serves = async () =>
  expect((await (await Wire.connect(proxy, login)).query('fine')).types).toBe('CZ');

test.each([
  ['unasked', 'nothing asked for'],
  ['unknown type', 'type 63'],
  ['oversized', 'too long'],
  ['negative length', 'invalid message length'],
  ['bad status', 'malformed ReadyForQuery'],
  ['unterminated error', 'invalid string'],
  ['unterminated parameter', 'invalid string'],
  ['endless parameters', 'too many parameters'],
  ['truncated', 'the server closed it'],
  ['second ready', 'type 90'],
  ['silence', 'query timeout'],
])('%s costs one connection and says why', async (sql, logged) => {
  const wire = await Wire.connect(proxy, login);
  wire.send(msg.query(sql));
  expect((await wire.readToEnd()).error?.S).toBe('FATAL');
  await proxy.waitForLog(logged);
  await serves();
});

test('what a server says behind its ReadyForQuery does not reach the next client', async () => {
  await proxy.reload({ timeouts: { query: 0 } });
  const [first, next] = [await Wire.connect(proxy, login), await Wire.connect(proxy, login)];
  first.send(msg.query('held'));
  const backend = await waitFor(() => holding);
  next.send(msg.query('fine'));
  await waitFor(() => proxy.metric('scrampool_client_connections', { state: 'waiting' }));
  backend.send(DONE, CHATTER);
  expect((await first.readUntil()).types).toBe('CZ');
  expect((await next.readUntil()).types).toBe('CZ');
});
