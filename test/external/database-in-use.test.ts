import { describe, expect, test } from 'vitest';
import {
  type Address,
  type Login,
  msg,
  PG_MAJOR,
  postgres,
  startProxy,
  waitFor,
  Wire,
} from '../support/index.js';
import { batch, run } from '../relay/scenario.js';

const admin = await postgres.createLogin({ attributes: 'CREATEDB' });
const stranger = { ...(await postgres.createRole()), database: admin.database };
const proxy = await startProxy({ workers: 2 });

/** A database of the admin's, with an idle client of the admin and one of `role`. */
async function inUse(to: Address, role: Login = admin) {
  const database = await postgres.createDatabase({ owner: admin.user });
  const clients = [
    await Wire.connect(to, { ...admin, database }),
    await Wire.connect(to, { ...role, database }),
  ];
  const states = () =>
    Promise.all(
      clients.map(async (wire) => (await wire.query('select 1')).error?.C ?? 'connected'),
    );
  await states();
  const exists = async () =>
    (await postgres.sql('select from pg_database where datname = $1', [database])).length === 1;
  return { database, clients, states, exists };
}

async function attempt(
  to: Address,
  sql: string,
  { as = admin as Login, other = admin as Login, extended = false, before = '' } = {},
) {
  const { database, states, exists } = await inUse(to, other);
  const caller = await Wire.connect(to, as);
  await caller.query(before);
  const text = sql.replaceAll('DB', database);
  const { error, status } = await (extended
    ? caller.exchange(...batch(run(text)))
    : caller.query(text));
  const told = error?.C === '55006' ? `${error.M} ${error.D}`.replace(database, 'DB') : undefined;
  return { code: error?.C, told, status, exists: await exists(), clients: await states() };
}

async function likeDirect(...[sql, options]: [string, Parameters<typeof attempt>[2]?]) {
  const [expected, actual] = await Promise.all([
    attempt(postgres, sql, options),
    attempt(proxy, sql, options),
  ]);
  expect(actual, sql).toEqual(expected);
  return expected;
}

test('idle clients keep their database from being dropped, renamed or copied', async () => {
  // Together, since each waits for five seconds.
  const outcomes = await Promise.all([
    likeDirect('drop database DB'),
    likeDirect('drop database if exists DB', { extended: true }),
    likeDirect('select 1; alter database DB rename to DB_new', { before: 'begin' }),
    likeDirect('create database DB_copy template DB'),
  ]);
  expect(outcomes.map(({ code }) => code)).toEqual(Array(4).fill('55006'));
});

test('what PostgreSQL refuses anyway has its own error', async () => {
  const outcomes = await Promise.all([
    likeDirect('drop database DB', { as: stranger }),
    likeDirect('drop database DB', { before: 'begin' }),
    likeDirect('create database postgres template DB'),
  ]);
  expect(outcomes.map(({ code }) => code)).toEqual(['42501', '25001', '42P04']);
});

test('a drop waits for the clients to leave, and can be cancelled meanwhile', async () => {
  const { database, clients, exists } = await inUse(proxy);
  const caller = await Wire.connect(proxy, admin);
  const asked = async () => {
    const sql =
      "select from pg_stat_activity where usename = $1 and query like '%datistemplate%' || $2 || '%'";
    await waitFor(async () => (await postgres.sql(sql, [admin.user, database])).length > 0);
  };
  const cancelled = caller.query(`drop database ${database}`);
  await asked();
  await caller.cancel(proxy);
  expect((await cancelled).error?.C).toBe('57014');

  caller.send(msg.parse(`drop database ${database}`), msg.bind('', []), msg.execute(), msg.sync());
  await caller.readUntil('1');
  for (const client of clients) client.send(msg.terminate());
  expect(await caller.readUntil()).toMatchObject({ error: undefined, status: 'I' });
  expect(await exists()).toBe(false);
});

describe.skipIf(PG_MAJOR < 13)('WITH (FORCE)', () => {
  test.each([false, true])('disconnects the clients (extended: %s)', async (extended) => {
    const outcome = await likeDirect('drop database DB with (force)', { extended });
    expect(outcome).toMatchObject({ exists: false, clients: ['57P01', '57P01'] });
  });

  test('disconnects nobody without the right to drop, or to terminate all', async () => {
    const outcomes = await Promise.all([
      likeDirect('drop database DB with (force)', { as: stranger, other: stranger }),
      likeDirect('drop database DB (force)', { other: stranger }),
    ]);
    expect(outcomes).toMatchObject(
      Array(2).fill({ code: '42501', clients: ['connected', 'connected'] }),
    );
  });
});
