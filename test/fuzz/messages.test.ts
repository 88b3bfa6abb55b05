import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  frame,
  fuzz,
  int16,
  int32,
  msg,
  postgres,
  splitAt,
  startProxy,
  waitFor,
  Wire,
} from '../support/index.js';

const login = await postgres.createLogin();
const target = { host: postgres.host, port: postgres.port, dbname: login.database };
const POOLS = {
  transaction: {},
  statement: { mode: 'statement' },
  session: { mode: 'session' },
  multiplexed: { multiplexing: true },
};
const proxy = await startProxy(
  {
    pool: { size: 1, wait_timeout: '30s', max_prepared_statements: 3 },
    databases: Object.fromEntries(
      Object.entries(POOLS).map(([name, pool]) => [name, { ...target, pool }]),
    ),
  },
  { nodeArgs: ['--max-old-space-size=96'] },
);
await (await Wire.connect(postgres, login)).query('create table t (n int); create sequence s');

const sql = fc.constantFrom(
  ...['select 1', 'select 1', 'select $1::int', 'select 1/0', '', 'begin', 'commit', 'rollback'],
  ...["set app.tenant = 'fuzzer'", "select set_config('app.tenant', $1, false)", 'reset all'],
  ...["set client_encoding = 'SJIS'", 'set standard_conforming_strings = off', 'discard all'],
  ...['prepare a as select 2', 'execute a', 'deallocate a', 'deallocate all', 'savepoint p'],
  ...['listen c', 'notify c', 'unlisten *', 'create temp table u ()', 'select pg_advisory_lock(1)'],
  ...['copy t from stdin', 'copy t to stdout', "select nextval('s')", 'select lastval()'],
  "do $$ begin set work_mem = '9MB'; end $$",
);
const name = fc.constantFrom('', '', 'a', 'b');
const kind = fc.constantFrom('S' as const, 'P' as const);
const values = fc.array(fc.constantFrom('1', 'x', null), { maxLength: 1 });
const SETSEED = 1599;

const wellFormed = fc.oneof(
  { weight: 3, arbitrary: sql.map(msg.query) },
  {
    weight: 3,
    arbitrary: fc
      .tuple(sql, name, values)
      .map(([text, as, bound]) =>
        Buffer.concat([msg.parse(text, as), msg.bind(as, bound), msg.execute()]),
      ),
  },
  { weight: 2, arbitrary: fc.constant(msg.sync()) },
  fc.tuple(sql, name).map(([text, as]) => msg.parse(text, as)),
  fc.tuple(name, values, name).map((parts) => msg.bind(...parts)),
  fc.tuple(name, fc.nat(1)).map((parts) => msg.execute(...parts)),
  fc.tuple(kind, name).map((parts) => msg.describe(...parts)),
  fc.tuple(kind, name).map((parts) => msg.close(...parts)),
  fc.constantFrom(msg.flush(), msg.copyData('1\n'), msg.copyDone(), msg.copyFail('no')),
  fc.constant(frame('F', int32(SETSEED), int16(0), int16(1), int32(1), Buffer.from('0'), int16(0))),
);
const byte = fc.oneof(fc.constantFrom(0, 1, 0xff), fc.nat(255));
const damaged = fc.oneof(
  fc
    .tuple(wellFormed, fc.nat(), byte)
    .map(([bytes, at, value]) =>
      Buffer.from(bytes).fill(value, at % bytes.length, (at % bytes.length) + 1),
    ),
  // Its length is right, so the damage gets past the framer.
  fc
    .tuple(wellFormed, fc.nat(40))
    .map(([bytes, end]) => frame(bytes.toString('latin1', 0, 1), bytes.subarray(5, 5 + end))),
  fc
    .tuple(fc.constantFrom(...'QPBDECSHFdcfp'), fc.array(byte))
    .map(([type, body]) => frame(type, Buffer.from(body))),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
);
const messages = fc.array(fc.oneof({ weight: 6, arbitrary: wellFormed }, damaged), {
  minLength: 1,
  maxLength: 12,
});

const LOOK = `select current_setting('app.tenant'), current_setting('work_mem'),
  current_setting('client_encoding'), current_setting('standard_conforming_strings'),
  (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
  (select count(*) from pg_class where relnamespace = pg_my_temp_schema()),
  (select count(*) from pg_listening_channels()),
  (select count(*) from pg_prepared_statements where name = 'b')`;

async function settleIn(database: string) {
  const wire = await Wire.connect(proxy, { ...login, database });
  await wire.query("set app.tenant = 'neighbour'");
  await wire.exchange(msg.parse(LOOK, 'a'), msg.sync());
  return wire;
}

test.each(Object.keys(POOLS))(
  '%s pool: whatever a client sends, the next finds its own session',
  async (database) => {
    const lasting = database === 'session' ? undefined : await settleIn(database);
    const property = fc.asyncProperty(
      messages,
      fc.array(fc.nat(), { maxLength: 3 }),
      async (parts, cuts) => {
        const wire = await Wire.connect(proxy, { ...login, database });
        for (const piece of splitAt(Buffer.concat(parts), cuts)) {
          await new Promise((resolve) => wire.socket.write(piece, resolve));
        }
        // With its Terminate last, all that a client sent is run though it waits for no answer.
        wire.socket.end(msg.terminate());
        await wire.readToEnd();

        const neighbour = lasting ?? (await settleIn(database));
        const { types, rows, status } = await neighbour.exchange(
          msg.bind('a'),
          msg.execute(),
          msg.sync(),
        );
        if (!lasting) neighbour.destroy();
        expect({ types, rows, status }).toEqual({
          types: '2DCZ',
          rows: [['neighbour', '4MB', 'UTF8', 'on', '0', '0', '0', '0']],
          status: 'I',
        });
        // That line has the server's own code, and PostgreSQL 18 can fail after a Query in a batch.
        const ours = proxy.stderr.replace(/^.*could not read a session's state.*$/gm, '');
        expect(ours).not.toMatch(/"code":"XX000"|"level":"(error|fatal)"/);
      },
    );
    await fc.assert(property, fuzz(50));
    lasting?.destroy();
    const clients = () => proxy.metric('scrampool_client_connections', { database });
    const busy = () => proxy.metric('scrampool_server_connections', { database, state: 'active' });
    await waitFor(async () => (await clients()) + (await busy()) === 0);
  },
);
