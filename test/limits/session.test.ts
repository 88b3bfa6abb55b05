import { afterEach, expect, test } from 'vitest';
import { MAX_WHOLE_PARSE, MAX_WHOLE_QUERY } from '../../src/protocol/requests.js';
import { MAX_CHANNELS } from '../../src/relay/listen/listening.js';
import { MAX_STATEMENTS } from '../../src/session/client-statements.js';
import { MAX_SETTINGS_BYTES } from '../../src/session/state.js';
import { int32, msg, postgres, startProxy, Wire } from '../support/index.js';
import { flood, parses, SMALL_HEAP } from './small.js';

const MB = 1 << 20;
const login = await postgres.createLogin();
const target = { host: postgres.host, port: postgres.port, dbname: login.database };
const proxy = await startProxy(
  { databases: { shared: target, own: { ...target, pool: { mode: 'session' } } } },
  { nodeArgs: SMALL_HEAP },
);
const connect = (database = 'shared') => Wire.connect(proxy, { ...login, database });
const neighbour = await connect();
const works = async (wire: Wire) => expect((await wire.query('select 1')).rows).toEqual([['1']]);

afterEach(() => works(neighbour));

test.each([
  ...[...'QPBFd'].map((type) => [type, 2 ** 30] as const),
  ...[...'DECSHcfX'].map((type) => [type, 10_001] as const),
])('a message %s that claims %i bytes is refused by its header', async (type, length) => {
  const wire = await connect();
  wire.send(Buffer.from(type), int32(length));
  expect((await wire.readToEnd()).error).toMatchObject({ C: '08P01', M: 'invalid message length' });
});

test('a named statement that is too long is refused, and an unnamed one runs', async () => {
  const wire = await connect();
  const sql = `select 1 /*${'x'.repeat(MAX_WHOLE_PARSE)}*/`;
  expect((await wire.exchange(msg.parse(sql, 'long'), msg.sync())).error).toMatchObject({
    C: '54000',
    M: 'the prepared statement is too long',
  });
  const { rows } = await wire.exchange(msg.parse(sql), msg.bind(), msg.execute(), msg.sync());
  expect(rows).toEqual([['1']]);
});

test('a Query that is too long to hold runs, and its setting stays with its client', async () => {
  const wire = await connect();
  await wire.query(`/*${'x'.repeat(MAX_WHOLE_QUERY)}*/ set app.late = 'mine'`);
  const setting = "select current_setting('app.late', true) = 'mine' is true";
  expect((await neighbour.query(setting)).rows).toEqual([['f']]);
  expect((await wire.query(setting)).rows).toEqual([['t']]);
});

test('one statement too many is refused, until one is closed', async () => {
  const wire = await connect();
  expect((await wire.exchange(parses(MAX_STATEMENTS), msg.sync())).error).toBeUndefined();
  const another = [msg.parse('select 1', 'another'), msg.sync()];
  expect((await wire.exchange(...another)).error?.C).toBe('54000');
  expect((await wire.query('prepare another as select 1')).error?.C).toBe('54000');
  await wire.exchange(msg.close('S', 's0'), msg.sync());
  expect((await wire.exchange(...another)).types).toBe('1Z');
});

test('once the settings are too large a further one is refused, until a RESET', async () => {
  const wire = await connect();
  await wire.query(`set app.large = '${'x'.repeat(MAX_SETTINGS_BYTES)}'`);
  expect((await wire.query('set app.more = 1')).error?.C).toBe('54000');
  await wire.query('reset app.large');
  expect((await wire.query('set app.more = 1')).tags).toEqual(['SET']);
});

test('a value too large to carry keeps its client on its server', async () => {
  const wire = await connect();
  await wire.query(`select length(set_config('app.huge', repeat('x', ${5 * MB}), false))`);
  expect(await proxy.metric('scrampool_pinned_clients', { reason: 'unsure' })).toBe(1);
  const length = "select length(current_setting('app.huge'))";
  expect((await wire.query(length)).rows).toEqual([[`${5 * MB}`]]);
});

test.each([
  [1000, 0],
  [1001, 1],
])('%i open portals that change state pin %i clients', async (count, pinned) => {
  const wire = await connect();
  const binds = Array.from({ length: count }, (_, n) => msg.bind('', [], `p${n}`));
  const last = msg.execute(`p${count - 1}`);
  await wire.exchange(msg.parse('set app.portal = 1'), ...binds, last, msg.sync());
  expect(await proxy.metric('scrampool_pinned_clients', { reason: 'untraceable' })).toBe(pinned);
  expect((await wire.query('show app.portal')).rows).toEqual([['1']]);
});

test('one channel too many is refused', async () => {
  const wire = await connect();
  const perQuery = 1000;
  for (let from = 0; from < MAX_CHANNELS; from += perQuery) {
    const sql = Array.from({ length: perQuery }, (_, n) => `listen c${from + n}`).join(';');
    expect((await wire.query(sql)).error).toBeUndefined();
  }
  expect((await wire.query('listen another')).error?.C).toBe('54000');
  await works(wire);
});

test('requests that a server swallows during a COPY do not pile up', async () => {
  const wire = await connect();
  await wire.query('create table sink (line text)');
  wire.send(msg.query('copy sink from stdin'));
  await wire.readUntil('G');
  await flood(wire, msg.sync(), 100 * MB);
  expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '54000' });
});

test('a pipeline behind a slow query waits, and is then answered in full', async () => {
  const count = 150_000;
  const [holder, wire] = [await Wire.connect(postgres, login), await connect()];
  await holder.query('select pg_advisory_lock(1)');
  const closing = msg.close('S');
  wire.send(
    msg.query('select pg_advisory_xact_lock(1)'),
    Buffer.alloc(count * closing.length, closing),
    msg.sync(),
  );
  await works(neighbour);
  holder.destroy();
  await wire.readUntil();
  expect((await wire.readUntil()).ofType('3')).toHaveLength(count);
});

test('session mode keeps no text of the statements that it follows', async () => {
  const wire = await connect('own');
  const sql = `deallocate x /*${'x'.repeat(MB / 2)}*/`;
  for (let n = 0; n < 250; n++) {
    const { types } = await wire.exchange(
      msg.parse(sql, `s${n}`),
      msg.close('S', `s${n}`),
      msg.sync(),
    );
    expect(types).toBe('13Z');
  }
});
