import { expect, test } from 'vitest';
import { msg } from '../support/index.js';
import { batch, call, run, startScenarios } from './scenario.js';

const { compare, sql, via, proxy } = await startScenarios({ max_prepared_statements: 5 });
const { parse, describe, close, bind, execute } = msg;

test('named statements: use, describe, duplicate, unknown, close', () =>
  compare([
    batch(parse('select $1::int + 1', 'a')),
    batch(describe('S', 'a'), call('a', '1')),
    batch(call('a')),
    batch(parse('select 2', 'a')),
    batch(parse('selec', 'a')),
    batch(call('b')),
    batch(close('S', 'a'), parse('select 3', 'a'), call('a')),
    batch(close('S', 'a'), close('S', 'never')),
    batch(call('a')),
  ]));

test('a prepared FETCH returns whatever its cursor does by then', () =>
  compare([
    'begin; declare c cursor for select 1',
    batch(parse('fetch all from c', 'f'), call('f')),
    'commit',
    "begin; declare c cursor for select 'a', 'b'",
    batch(call('f')),
    'commit',
    "begin; declare c cursor for select 'a', 'b', 'c'",
    batch(describe('S', 'f'), call('f')),
    'commit',
  ]));

test('a statement that is an EXECUTE follows the statement that it names', () =>
  compare([
    batch(parse('execute inner_one', 'outer_one')),
    'prepare inner_one as select 1',
    batch(call('outer_one')),
    'deallocate inner_one',
    batch(call('outer_one')),
  ]));

test('a Parse that fails or is skipped leaves nothing, and a skipped Close closes nothing', () =>
  compare([
    [...batch(parse('select nothing', 'a')), ...batch(call('a')), ...batch(parse('select 1', 'a'))],
    [
      ...batch(run('select 1/0'), parse('select 2', 'b'), close('S', 'a')),
      ...batch(call('b')),
      ...batch(call('a')),
    ],
    batch(parse('select 1', 'same'), parse('select 1', 'text'), call('same'), call('text')),
  ]));

test('names count up to 63 bytes', () =>
  compare([batch(parse('select 1', `${'n'.repeat(63)}x`)), batch(call(`${'n'.repeat(63)}y`))]));

test('in a failed transaction', () =>
  compare([
    batch(parse('select 1', 'a'), parse('rollback', 'out')),
    'begin; select 1/0',
    batch(parse('select 2', 'a')),
    batch(call('a')),
    batch(call('unknown')),
    'execute a',
    batch(call('out')),
  ]));

test('the unnamed statement survives a change of server, and nothing else', () =>
  compare([
    batch(parse('select $1::text'), describe('S')),
    batch(call('', 'again')),
    [...batch(parse('select 1/0', 'z'), call('z'), parse('select 5')), ...batch(call('', 'kept'))],
    batch(parse('selec')),
    batch(call('')),
    batch(parse('select 6')),
    'select 7',
    batch(call('')),
    batch(parse('select 8'), close('S')),
    batch(describe('S')),
  ]));

test('SQL reaches protocol statements, and the protocol reaches SQL statements', () =>
  compare([
    'select 1; prepare p (int) as select $1 * 2; select 2',
    'execute p(4)',
    batch(describe('S', 'p'), call('p', '5')),
    batch(run('execute p(6)')),
    'prepare p as select 1',
    batch(parse('select $1::text', 'q')),
    "execute q('x')",
    'deallocate q',
    batch(call('q', 'x')),
    batch(run('deallocate p'), parse('select 9', 'p'), call('p')),
    'begin; prepare kept as select 1; rollback',
    'execute kept',
    'deallocate all',
    'execute kept',
    batch(parse('select 1', 'r')),
    'discard all',
    batch(call('r')),
  ]));

test('a prepared statement that changes a setting does so when it runs', () =>
  compare([
    "prepare t (text) as select set_config('app.tenant', $1, false)",
    batch(parse("select set_config('app.tenant', $1, false)", 'u')),
    "execute t('one')",
    'show app.tenant',
    batch(call('u', 'two')),
    'show app.tenant',
  ]));

test('literals mean what they meant when the statement was prepared', () =>
  compare([
    "set timezone = 'Asia/Tokyo'",
    batch(parse("select extract(epoch from timestamptz '2020-01-01')::int", 'tokyo')),
    batch(
      run("set timezone = 'America/Lima'"),
      parse("select extract(epoch from timestamptz '2020-01-01')::int", 'lima'),
    ),
    "set timezone = 'UTC'",
    batch(call('tokyo'), call('lima'), run('show timezone')),
  ]));

test('after a migration an old statement fails without running, and a new one works', () =>
  compare(
    [
      batch(parse('insert into m default values returning *', 'old'), call('old')),
      'alter table m add b int',
      batch(parse('insert into m default values returning *', 'new'), call('new')),
      batch(call('old')),
      batch(call('new')),
      'select count(*) from m',
    ],
    { setUp: 'drop table if exists m; create table m (a int)' },
  ));

test('a function that deallocates everything does not affect another client', async () => {
  await sql(
    `create function wipe() returns void language plpgsql as $$ declare s text := 'deallocate all'; begin execute s; end $$`,
  );
  const wire = await via('shared');
  await wire.exchange(...batch(parse('select 1', 's')));
  await (await via('shared')).query('select wipe()');
  expect((await wire.exchange(...batch(call('s')))).rows).toEqual([['1']]);
});

test('portals run in parts', () =>
  compare([
    'begin',
    batch(parse('select generate_series(1, 3)', 's'), bind('s', [], 'p'), execute('p', 2)),
    batch(...Array.from({ length: 8 }, (_, n) => parse(`select ${n}`, `evicts${n}`))),
    batch(execute('p', 2), call('s')),
    'commit',
  ]));

test('names are private, equal statements are shared, and a server keeps a bounded number', async () => {
  await sql(
    'create schema one; create schema two; create view one.v as select 1 n; create view two.v as select 2 n',
  );
  const [a, b, c] = [
    await via('shared', { search_path: 'one' }),
    await via('shared', { search_path: 'two' }),
    await via('shared', { search_path: 'one' }),
  ];
  await a.query('deallocate all');
  for (const wire of [a, b, c]) await wire.exchange(...batch(parse('table v', 's')));
  const rows = async (wire: typeof a, name: string) =>
    (await wire.exchange(...batch(call(name)))).rows.flat();
  expect([await rows(a, 's'), await rows(b, 's'), await rows(c, 's')]).toEqual([
    ['1'],
    ['2'],
    ['1'],
  ]);
  const onServer = async () =>
    (await a.query('select name from pg_prepared_statement()')).rows.flat();
  const names = await onServer();
  expect(names).toHaveLength(2);
  expect((await b.exchange(...batch(call(names[0]!)))).error?.C).toBe('26000');

  for (let n = 0; n < 20; n++) await a.exchange(...batch(parse(`select ${n}`, `n${n}`)));
  for (let n = 0; n < 20; n++) expect(await rows(a, `n${n}`)).toEqual([String(n)]);
  expect((await onServer()).length).toBeLessThanOrEqual(5);
});

test('past the bound on statements a client gets an error and keeps its session', async () => {
  await proxy.reload({ memory_budget: '1GB' });
  const wire = await via('shared');
  const text = (n: number) => `select ${n} /* ${'x'.repeat(15 << 20)} */`;
  const codes = [];
  for (let n = 0; n < 5; n++)
    codes.push((await wire.exchange(...batch(parse(text(n), `big${n}`)))).error?.C);
  expect(codes).toEqual([undefined, undefined, undefined, undefined, '54000']);
  expect((await wire.exchange(...batch(call('big0')))).rows).toEqual([['0']]);
});

test('what follows the ROLLBACK of a failed transaction in its batch is followed', () =>
  compare([
    batch(parse("select set_config('app.tenant', $1, false)", 'enter')),
    'begin; select 1/0',
    batch(run('rollback'), call('enter', 'secret')),
    'show app.tenant',
  ]));

test('no client can replace or run a shared statement by its name', async () => {
  const [owner, other] = [await via('shared'), await via('shared')];
  await owner.query('deallocate all');
  await owner.exchange(...batch(parse("select 'mine'", 's')));
  const name = (await other.query('select name from pg_prepared_statement()')).rows[0]![0]!;
  expect((await other.query(`execute ${name}`)).error?.C).toBe('26000');
  expect((await other.exchange(...batch(parse("select 'theirs'", name)))).error?.C).toBe('42939');
  expect((await other.query(`prepare ${name}0 as select 1`)).error?.C).toBe('42939');
  expect((await owner.exchange(...batch(call('s')))).rows).toEqual([['mine']]);
});

test('a pipeline that has to wait twice is flushed twice', () =>
  compare([
    batch(parse('select 1', 'a'), parse('select 2', 'b')),
    [
      ...batch(close('S', 'a')),
      ...batch(run('select pg_sleep(0.2)')),
      ...batch(parse('select 3', 'a'), call('b')),
    ],
  ]));

test('a batch of many long unnamed statements is answered in full', () =>
  compare([
    batch(...Array.from({ length: 6 }, (_, n) => run(`select ${n} -- ${'x'.repeat(4 << 20)}`))),
  ]));

test('a statement that is an EXECUTE can be described on any server', () =>
  compare(['prepare p as select 1', batch(parse('execute p', 'e')), batch(describe('S', 'e'))]));

test('a statement that is a PREPARE leaves nothing to the next client', () =>
  compare([batch(parse('prepare a as select 1', 'b')), 'execute b', 'execute a'], { pins: true }));

test('a Query does not make the proxy commit the batch that it is in', () =>
  compare(
    [
      batch(parse('select 1', 's')),
      [...run('insert into open values (1)'), msg.query('set work_mem = 999')],
      batch(call('s'), run('select 1/0')),
      'table open',
    ],
    { setUp: 'drop table if exists open; create table open (n int)' },
  ));

test('an EXECUTE in a batch is answered though its statement can no longer be prepared', () =>
  compare(
    ['prepare p as table gone', 'drop table gone', [...run('select 1'), msg.query('execute p')]],
    { setUp: 'create table gone ()' },
  ));
