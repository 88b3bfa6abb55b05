// Statements that lock a sequence run as they do directly, whatever is done for `currval` and `lastval`.

import { expect, test } from 'vitest';
import { PG_MAJOR, postgres, type Wire } from '../support/index.js';
import { batch, run, startScenarios } from './scenario.js';

const { compare, direct, login, sql, via } = await startScenarios();
await sql('create table a (id serial)');

test.each([
  'create table made (id serial)',
  'truncate a restart identity',
  "select setval('a_id_seq', 5)",
])('%s may follow what must come first in a block', (statement) =>
  compare([
    'begin',
    `set transaction isolation level serializable; ${statement}`,
    'savepoint s',
    'select 1/0',
    `rollback to s; drop table if exists made; ${statement}`,
    'select 1/0',
    `rollback; ${statement}; drop table if exists made`,
  ]),
);

test('a LOCK ahead of one sees the rows that it waited for', async () => {
  const copied = async (wire: Wire) => {
    await sql('drop table if exists src, dst; create table src (n int)');
    const writer = await direct();
    await writer.query('begin; insert into src values (1)');
    await wire.query('begin isolation level repeatable read');
    const answer = wire.query(
      'lock src; create table dst (id serial, n int); insert into dst (n) table src; commit',
    );
    const waiting = "select from pg_locks where not granted and relation = 'src'::regclass";
    await expect.poll(() => postgres.sql(waiting, [], login.database)).toHaveLength(1);
    await writer.query('commit');
    return (await answer).tags;
  };
  expect(await copied(await via('shared'))).toEqual(await copied(await direct()));
});

test.each([
  ['create table made (id serial)', 'select lastval()'],
  ["select setval('a_id_seq', 9, false)", 'select lastval()'],
  ['alter sequence a_id_seq cache 1', "select currval('a_id_seq')"],
])("after %s, %s gives no other's value", async (statement, question) => {
  const own = await startScenarios();
  await own.sql('create table a (id serial)');
  const [one, two] = [await own.via('shared'), await own.via('shared')];
  await one.query('insert into a default values');
  await two.query('begin');
  expect((await two.query(`select 1; ${statement}`)).error).toBeUndefined();
  expect((await two.query(question)).error?.C).toBe('55000');
});

test('CONCURRENTLY works in a batch, though a name suggests a sequence', () =>
  compare(
    [
      batch(run('create index concurrently on h (setval)')),
      ...(PG_MAJOR >= 14
        ? [
            'create table identity (n int) partition by list (n)',
            'create table part partition of identity for values in (1)',
            batch(run('alter table identity detach partition part concurrently')),
          ]
        : []),
    ],
    { setUp: 'drop table if exists h, identity, part; create table h (setval int)' },
  ));

test('a role that may not read pg_locks can make and use a sequence', async () => {
  const own = await startScenarios();
  await postgres.sql('revoke select on pg_locks from public', [], own.login.database);
  const wire = await own.via('shared');
  await wire.query('create table a (id serial)');
  for (const text of ['begin', 'insert into a default values', 'create table b (id serial)'])
    expect((await wire.query(text)).error).toBeUndefined();
  expect((await wire.query('select lastval()')).rows).toEqual([['1']]);
});
