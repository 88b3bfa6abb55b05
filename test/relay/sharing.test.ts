import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { frame, int16, int32, msg, postgres, waitFor, type Wire } from '../support/index.js';
import { batch, run, startScenarios } from './scenario.js';

const PG_BACKEND_PID = 2026;
const { compare, via, direct, sql, login, proxy } = await startScenarios();
await sql('create table t (n int)');
const active = (text: string) =>
  postgres.sql(
    `select pid from pg_stat_activity where usename = $1 and state = 'active' and query like $2`,
    [login.user, `%${text}%`],
  );
const running = (text: string) => waitFor(async () => (await active(text)).length > 0);
const queued = () =>
  waitFor(
    async () => (await proxy.metric('scrampool_client_connections', { state: 'waiting' })) > 0,
  );
const stored = async (n: number) =>
  (await (await via('shared')).query(`select n from t where n = ${n}`)).rows.length;

test('a deep pipeline with errors in it', () =>
  compare([
    Array.from({ length: 2000 }, (_, n) =>
      n % 7 === 0 ? batch(run('select 1/$1::int', `${n % 3}`)) : run(`select ${n}`),
    )
      .flat()
      .concat(msg.sync()),
  ]));

test('a batch that ends in Flush keeps its server', async () => {
  const [one, two] = [await via('shared'), await via('shared')];
  one.send(...run('insert into t values (1)'), msg.flush());
  await one.readUntil('C');
  two.send(msg.query('select count(*) from t where n = 1'));
  await queued();
  await one.exchange(msg.sync());
  expect((await two.readUntil()).rows).toEqual([['1']]);
});

test.each([
  ['a Query', msg.query('select 1')],
  ['an empty Query', msg.query('')],
  ['a FunctionCall', frame('F', int32(PG_BACKEND_PID), int16(0), int16(0), int16(0))],
])('%s inside a batch leaves the next client a sound server', async (_name, inside) => {
  const wire = await via('shared');
  await wire.exchange(...run('select 1'), ...run('select 2'), inside, msg.sync());
  expect((await wire.readUntil()).status).toBe('I');
  expect((await (await via('shared')).query('select 3')).rows).toEqual([['3']]);
});

describe('COPY', async () => {
  await sql(`create table strict (n int); create function refuse() returns trigger language plpgsql as $$ begin raise 'no'; end $$;
    create trigger refuse before insert on strict for each statement execute procedure refuse()`);
  const { copyData, copyDone, copyFail, sync, query } = msg;

  test.each([
    ['simple', [query('copy t from stdin')], [copyData('5\n'), sync(), copyDone()]],
    [
      'simple, bad data',
      [query('copy t from stdin')],
      [copyData('x\n'), copyData('5\n'), copyDone()],
    ],
    ['extended', batch(run('copy t from stdin')), [copyData('5\n'), copyDone(), sync()]],
    ['extended, bad data', batch(run('copy t from stdin')), [copyData('x\n'), copyDone(), sync()]],
    ['extended, given up', batch(run('copy t from stdin')), [copyFail('enough'), sync()]],
    [
      'extended, failing before it reads',
      batch(run('copy strict from stdin')),
      [copyDone(), sync()],
    ],
  ])('in: %s', async (_name, begin, rest) => {
    const play = async (wire: Wire) => {
      wire.send(...begin);
      const types = [(await wire.readUntil('G')).types];
      wire.send(...rest, query('select 42'));
      while (!types.at(-1)!.includes('D')) types.push((await wire.readUntil()).types);
      return types;
    };
    expect(await play(await via('shared'))).toEqual(await play(await direct()));
    expect((await (await via('shared')).query('select 1')).types).toBe('TDCZ');
  });

  test('a Query that is sent in place of the data fails the COPY, and keeps no server', async () => {
    const play = async (wire: Wire) => {
      const { error, status } = await wire.exchange(query('copy t from stdin'), query('select 1'));
      return [error?.C, status];
    };
    expect(await play(await via('shared'))).toEqual(await play(await direct()));
    expect((await (await via('shared')).query('select 1')).rows).toEqual([['1']]);
  });

  test('a failed extended COPY gives its server back', async () => {
    const wire = await via('shared');
    wire.send(...batch(run('copy t from stdin')));
    await wire.readUntil('G');
    expect((await wire.exchange(copyData('x\n'), copyDone(), sync())).error?.C).toBe('22P02');
    expect((await (await via('shared')).query('select 1')).types).toBe('TDCZ');
    expect((await wire.query('select 1')).types).toBe('TDCZ');
  });

  test('out', () =>
    compare([
      'copy (select generate_series(1, 3)) to stdout',
      batch(run('copy (select 1) to stdout')),
    ]));
});

test(
  'messages of hundreds of MB stream through in bounded memory',
  { timeout: 120_000 },
  async () => {
    const MB = 1 << 20;
    const peak = () =>
      Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${proxy.pid}/status`, 'utf8'))![1]) * 1024;
    const wire = await via('shared');
    const before = process.platform === 'linux' ? peak() : 0;
    const [head, tail, filler] = [
      Buffer.from('select 1 /*'),
      Buffer.from(`*/; set app.tenant = 'late'\0`),
      Buffer.alloc(MB, 'x'),
    ];
    wire.send(Buffer.from('Q'), int32(4 + head.length + 200 * MB + tail.length), head);
    for (let n = 0; n < 200; n++) if (!wire.socket.write(filler)) await once(wire.socket, 'drain');
    expect((await wire.exchange(tail)).tags).toEqual(['SELECT 1', 'SET']);
    const { messages } = await wire.query(`select repeat(repeat('x', 1024), 200 * 1024)`);
    expect(messages[1]!.body.length).toBe(200 * MB + 6);
    expect(
      (await wire.exchange(...batch(run('select length($1)', 'y'.repeat(20 * MB))))).rows,
    ).toEqual([[`${20 * MB}`]]);
    if (process.platform === 'linux') expect(peak() - before).toBeLessThan(120 * MB);
    expect((await (await via('shared')).query('show app.tenant')).error?.C).toBe('42704');
    expect((await wire.query('show app.tenant')).rows).toEqual([['late']]);
  },
);

describe('a client that vanishes', () => {
  test('in a transaction has it rolled back', async () => {
    const wire = await via('shared');
    await wire.query('begin; insert into t values (10)');
    wire.destroy();
    expect(await stored(10)).toBe(0);
  });

  test('in a batch does not have it committed', async () => {
    const wire = await via('shared');
    wire.send(...run('insert into t values (11)'), msg.flush());
    await wire.readUntil('C');
    wire.destroy();
    expect(await stored(11)).toBe(0);
  });

  test('in a COPY does not have it completed', async () => {
    const wire = await via('shared');
    wire.send(msg.query('copy t from stdin'), msg.copyData('12\n'));
    await wire.readUntil('G');
    wire.destroy();
    expect(await stored(12)).toBe(0);
  });

  test('has its query cancelled', async () => {
    const wire = await via('shared');
    wire.send(msg.query('insert into t select 13 from pg_sleep(300)'));
    await running('pg_sleep(300)');
    wire.destroy();
    await waitFor(async () => (await active('pg_sleep(300)')).length === 0);
    expect(await stored(13)).toBe(0);
  });

  test('after saying goodbye has its last query run, as PostgreSQL would', async () => {
    (await via('shared')).socket.end(
      Buffer.concat([msg.query('insert into t values (14)'), msg.terminate()]),
    );
    await waitFor(async () => (await stored(14)) === 1);
  });
});

describe('a cancel request', () => {
  test('stops a running query and spares the next client', async () => {
    const [one, two] = [await via('shared'), await via('shared')];
    one.send(msg.query('select pg_sleep(301)'));
    await running('pg_sleep(301)');
    two.send(msg.query('select pg_sleep(0.05)'));
    await Promise.all([one.cancel(proxy), one.cancel(proxy), one.cancel(proxy)]);
    expect(await one.readUntil()).toMatchObject({ error: { C: '57014' }, status: 'I' });
    expect((await two.readUntil()).types).toBe('TDCZ');
  });

  test('fails a queued client, with all that it sent behind a BEGIN', async () => {
    const [holder, wire] = [await via('shared'), await via('shared')];
    await holder.query('begin');
    wire.send(msg.query('begin'), ...batch(run('insert into t values (15)')));
    await queued();
    await wire.cancel(proxy);
    for (let n = 0; n < 2; n++)
      expect(await wire.readUntil()).toMatchObject({ types: 'EZ', error: { C: '57014' } });
    await holder.query('commit');
    expect((await wire.query('select n from t where n = 15')).types).toBe('TCZ');
  });
});

test('a client whose server dies gets its error, and idle clients notice nothing', async () => {
  const [one, two] = [await via('shared'), await via('shared')];
  const [[pid]] = (await one.query('begin; select pg_backend_pid()')).rows as [[string]];
  await postgres.sql('select pg_terminate_backend($1)', [pid]);
  expect((await one.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '57P01' });
  expect((await two.query('select 1')).types).toBe('TDCZ');
});

test.each([
  ['an unknown type', frame('?')],
  ['a length under four', Buffer.from('Q\0\0\0\x02', 'latin1')],
  ['a long Sync', Buffer.concat([Buffer.from('S'), int32(1 << 20)])],
  ['a Bind with no names', frame('B')],
])('%s ends that connection alone', async (_name, bytes) => {
  const wire = await via('shared');
  wire.send(bytes);
  expect((await wire.readToEnd()).error).toMatchObject({ S: 'FATAL', C: '08P01' });
  expect((await (await via('shared')).query('select 1')).types).toBe('TDCZ');
});
