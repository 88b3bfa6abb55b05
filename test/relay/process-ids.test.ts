import { describe, expect, test } from 'vitest';
import { nthProcessId } from '../../src/clients/cancel-key.js';
import { openAnswer, openSignal, sealAnswer, sealSignal } from '../../src/clients/peer-signal.js';
import {
  int32,
  msg,
  postgres,
  startProxy,
  waitFor,
  Wire,
  type Address,
  type Login,
  type Replies,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';
import { batch, call, run } from './scenario.js';

const login = await postgres.createLogin();
const withRole = async (attributes = '') => ({
  ...(await postgres.createRole({ attributes })),
  database: login.database,
});
const [stranger, signaller, root] = [
  await withRole(),
  await withRole(),
  await withRole('SUPERUSER'),
];
await postgres.sql(`grant pg_signal_backend to ${signaller.user}`);
await postgres.sql(`create table t (n int); grant all on t to ${login.user}`, [], login.database);
const rootFile = async () => {
  const [role] = await postgres.sql('select rolpassword from pg_authid where rolname = $1', [
    root.user,
  ]);
  return { 'users.txt': `"${root.user}" "${role!.rolpassword}"\n` };
};
const target = { host: postgres.host, port: postgres.port, dbname: login.database };
const proxy = await startProxy(
  {
    auth: { file: 'users.txt' },
    databases: {
      [login.database]: target,
      single: { ...target, pool: { size: 1 } },
      session: { ...target, pool: { mode: 'session' } },
    },
  },
  { files: await rootFile() },
);
const via = (database: string) => Wire.connect(proxy, { ...login, database });

const outline = ({ types, rows, error, status }: Replies) => ({
  types,
  rows,
  code: error?.C,
  status,
});

/** Plays a scene on direct connections and then through the proxy, and expects the same of both. */
async function likeDirect<T>(
  scene: (connect: (as?: Login) => Promise<Wire>, to: Address) => Promise<T>,
) {
  const play = (to: Address) => scene((as = login) => Wire.connect(to, as), to);
  const expected = await play(postgres);
  expect(await play(proxy)).toEqual(expected);
  return expected;
}

test.each([
  { peer: 0, worker: 0 },
  { peer: 0, worker: 64 },
  { peer: 1, worker: 0 },
  { peer: 255, worker: 3 },
])('ids from %o are above real ones, and slow to repeat', (origin) => {
  for (const start of [0, 2 ** 31 - 2 ** 23 - 5, 2 ** 40]) {
    const ids = Array.from({ length: 1 << 17 }, (_, n) => nthProcessId(origin, start + n));
    expect(ids.filter((id) => id <= 2 ** 22 || id >= 2 ** 31)).toEqual([]);
    expect(new Set(ids).size).toBe(ids.length);
  }
});

describe('pg_cancel_backend', () => {
  const query = (sql: string) => (id: number) => [msg.query(sql.replaceAll('ID', `${id}`))];
  test.each<[string, (id: number) => Buffer[]]>([
    ['a literal', query('select pg_cancel_backend(ID)')],
    [
      'a cast string among columns',
      query("select 1; select null, pg_catalog.pg_cancel_backend('ID'::int) ok, false"),
    ],
    ['a call in FROM', query('select * from pg_cancel_backend(ID)')],
    ['a DO block', query('do $$ begin perform pg_cancel_backend(ID); end $$')],
    [
      'hidden warnings',
      query('set local client_min_messages = error; select pg_cancel_backend(ID)'),
    ],
    ['a bound value', (id) => batch(run('select pg_cancel_backend($1) as done;', `${id}`))],
    [
      'a named statement',
      (id) =>
        batch(
          msg.parse('select pg_cancel_backend($1::int)', 's'),
          call('s', `${id}`),
          run('select false'),
        ),
    ],
  ])('with %s stops that client alone', async (_, request) => {
    const { code } = await likeDirect(async (connect) => {
      const [caller, victim, bystander] = [await connect(), await connect(), await connect()];
      await bystander.query('begin');
      const { replies } = await startSleeping(victim);
      const answer = outline(await caller.exchange(...request(victim.processId)));
      return {
        answer,
        code: (await replies).error?.C,
        other: outline(await bystander.query('commit')),
      };
    });
    expect(code).toBe('57014');
  });

  test('takes and gives binary values', async () => {
    const [caller, victim] = [await proxy.connect(login), await via(login.database)];
    const { replies } = await startSleeping(victim);
    const request = {
      text: 'select pg_cancel_backend($1) as done',
      values: [int32(victim.processId)],
      binary: true,
    };
    expect((await caller.query(request)).rows).toEqual([{ done: true }]);
    expect((await replies).error?.C).toBe('57014');
  });

  test('is true for an idle client, false for one that has left, and an error for oneself', () =>
    likeDirect(async (connect) => {
      const [caller, idle, gone] = [await connect(), await connect(), await connect()];
      const cancel = async ({ processId }: Wire) =>
        outline(await caller.query(`select pg_cancel_backend(${processId})`));
      gone.destroy();
      await waitFor(async () => (await cancel(gone)).rows[0]?.[0] === 'f');
      const own = await cancel(caller);
      return [
        await cancel(idle),
        outline(await idle.query('select 1')),
        await cancel(gone),
        own.code,
        own.status,
      ];
    }));

  test('reaches a client that waits for a server, and the one that holds the last', async () => {
    const [caller, running, waiting] = [
      await via('single'),
      await via('single'),
      await via('single'),
    ];
    await caller.exchange(...batch(msg.parse('select pg_cancel_backend($1)', 'cancel')));
    const { replies } = await startSleeping(running);
    const queued = waiting.query('insert into t values (1)');
    await waitFor(() => proxy.metric('scrampool_client_connections', { state: 'waiting' }));
    expect((await caller.query(`select pg_cancel_backend(${waiting.processId})`)).rows).toEqual([
      ['t'],
    ]);
    expect((await queued).error?.C).toBe('57014');
    expect((await caller.exchange(...batch(call('cancel', `${running.processId}`)))).rows).toEqual([
      ['t'],
    ]);
    expect((await replies).error?.C).toBe('57014');
    expect((await caller.query('table t')).rows).toEqual([]);
  });
});

describe('pg_terminate_backend', () => {
  test.each(['idle', 'in a transaction', 'running', 'the caller'])(
    'ends a client that is %s',
    async (state) => {
      const { code } = await likeDirect(async (connect) => {
        const [caller, other] = [await connect(), await connect()];
        const victim = state === 'the caller' ? caller : other;
        if (state === 'in a transaction') await victim.query('begin; insert into t values (1)');
        const last = state === 'running' ? (await startSleeping(victim)).replies : undefined;
        const answer = await caller.exchange(
          ...batch(run('select pg_terminate_backend($1)', `${victim.processId}`)),
        );
        const { error } = victim === caller ? answer : await (last ?? victim.readToEnd());
        const left = await (await connect()).query('begin; lock t; table t; commit');
        // Whether the caller's own row gets out before the FATAL is chance.
        return {
          rows: victim === caller || answer.rows,
          code: error?.C,
          severity: error?.S,
          left: left.rows,
        };
      });
      expect(code).toBe('57P01');
    },
  );

  test.each([
    'select pg_terminate_backend(ID) where false',
    'select 1 / 0; select pg_terminate_backend(ID)',
    'select case when random() > 2 then pg_terminate_backend(ID) end',
    'explain (costs off) select pg_terminate_backend(ID)',
    "select 'pg_terminate_backend(ID)' is null",
  ])('does nothing in %s', (sql) =>
    likeDirect(async (connect) => {
      const [caller, spared] = [await connect(), await connect()];
      const answer = outline(await caller.query(sql.replace('ID', `${spared.processId}`)));
      return [answer, outline(await spared.query('select 1'))];
    }),
  );

  test("has PostgreSQL's permissions", async () => {
    const pairs = [
      [stranger, login],
      [signaller, login],
      [signaller, root],
      [root, stranger],
    ] as const;
    const codes = await likeDirect(async (connect) => {
      const outcomes = [];
      for (const [as, of, before = ''] of [
        ...pairs,
        [root, login, `set role ${stranger.user}`] as const,
      ]) {
        const [caller, victim] = [await connect(as), await connect(of)];
        await caller.query(`${before}; begin`);
        for (const name of ['pg_cancel_backend', 'pg_terminate_backend']) {
          await caller.query('rollback; begin');
          const { error, status } = await caller.query(`select ${name}(${victim.processId})`);
          outcomes.push(`${error?.C ?? 'ok'} ${status}`);
        }
        outcomes.push((await victim.query('select 1')).status ?? 'gone');
      }
      return outcomes;
    });
    expect(codes.slice(0, 6)).toEqual(['42501 E', '42501 E', 'I', 'ok T', 'ok T', 'gone']);
  });

  test('judges a later statement of a Query by the role that it runs under', async () => {
    const member = await withRole('NOINHERIT');
    await postgres.sql(`grant ${login.user} to ${member.user}`);
    const become = `set role ${login.user}`;
    const terminate = 'select pg_terminate_backend(ID)';
    const outcomes = await likeDirect(async (connect) => {
      const seen = [];
      for (const [before, sql] of [
        ['', `${become}; ${terminate}; select 2`],
        [become, `reset role; ${terminate}`],
        [`begin; set local role ${login.user}`, `commit; ${terminate}`],
        [`${become}; commit; begin; select 1/0`, `rollback; ${terminate}`],
        ['', `select 1; commit; ${terminate}`],
      ]) {
        const [caller, victim] = [await connect(member), await connect()];
        await caller.query(before!);
        const { tags, rows, error } = await caller.query(sql!.replace('ID', `${victim.processId}`));
        if (!error) await waitFor(() => victim.closed);
        seen.push({ tags, rows, code: error?.C, after: (await victim.query('select 1')).status });
      }
      return seen;
    });
    expect(outcomes.map(({ after }) => after)).toEqual([undefined, 'I', 'I', undefined, 'I']);
  });

  test('needs EXECUTE, which a function of the same name does not replace', async () => {
    const own = await postgres.createLogin();
    await postgres.sql(
      'revoke execute on function pg_cancel_backend(int) from public',
      [],
      own.database,
    );
    await proxy.reload({ databases: { own: { ...target, dbname: own.database } } });
    const connect = () => Wire.connect(proxy, { ...own, database: 'own' });
    const [caller, victim] = [await connect(), await connect()];
    expect((await caller.query(`select pg_cancel_backend(${victim.processId})`)).error?.C).toBe(
      '42501',
    );
    await caller.query(
      "create function public.pg_cancel_backend(int) returns bool language sql as 'select false'",
    );
    await caller.query('set search_path = public, pg_catalog');
    expect((await caller.query(`select pg_cancel_backend(${victim.processId})`)).rows).toEqual([
      ['f'],
    ]);
  });
});

describe('NOTIFY', () => {
  const senders = ({ messages }: Replies) =>
    messages.filter(({ type }) => type === 'A').map(({ body }) => body.readInt32BE());

  test.each(['single', 'session'])(
    "comes back with the client's own id, and only its own (%s)",
    async (database) => {
      const [listener, other] = [await via(database), await via(database)];
      const isOwn = (replies: Replies) => senders(replies).map((id) => id === listener.processId);
      expect(isOwn(await listener.query('listen c; notify c'))).toEqual([true]);
      await listener.query('begin');
      await listener.exchange(...batch(run("select pg_notify('c', 'x')")));
      expect(isOwn(await listener.query('commit'))).toEqual([true]);
      // With one server, the other's notification has the same backend's id.
      const heard = [];
      for (let round = 0; round < 10; round++) {
        const [, replies] = await Promise.all([
          other.query("notify c, 'theirs'"),
          listener.query("notify c, 'mine'"),
        ]);
        heard.push(...replies.messages);
      }
      heard.push(...(await listener.query("notify c, 'mine'")).messages);
      const seen = heard
        .filter(({ type }) => type === 'A')
        .map(
          ({ body }) =>
            `${body.toString('latin1', 6, 10)} ${body.readInt32BE() === listener.processId}`,
        );
      expect(seen.sort()).toEqual([
        ...Array(11).fill('mine true'),
        ...Array(10).fill('thei false'),
      ]);
    },
  );
});

test('the seal on a signal to a peer covers the id, the action, the server and the answer', () => {
  const secret = Buffer.from('shared by the replicas');
  const key = sealSignal(secret, 'db:5432', 1 << 24, 'cancel');
  const terminating = Buffer.concat([Buffer.of(2), key.secretKey.subarray(1)]);
  expect([
    openSignal(secret, 'db:5432', key),
    openSignal(secret, 'other:5432', key),
    openSignal(secret, 'db:5432', { ...key, processId: key.processId + 1 }),
    openSignal(secret, 'db:5432', { ...key, secretKey: terminating }),
  ]).toEqual(['cancel', undefined, undefined, undefined]);
  const answer = sealAnswer(secret, key, { name: 'rôle', oid: 7 });
  expect(openAnswer(secret, key, answer)).toEqual({ name: 'rôle', oid: 7 });
  expect(() =>
    openAnswer(secret, sealSignal(secret, 'db:5432', 1 << 24, 'cancel'), answer),
  ).toThrow('wrong seal');
  expect(() => openAnswer(secret, key, answer.subarray(0, 5))).toThrow('wrong seal');
});
