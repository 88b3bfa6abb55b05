import knex, { type Knex } from 'knex';
import { expect, test } from 'vitest';
import { inParallel, POOL_SIZE, pooledDatabase } from '../../drivers/pooled.js';
import { defer, failure, waitFor } from '../../support/index.js';

async function setUp() {
  const database = await pooledDatabase();
  const db = knex({ client: 'pg', connection: database.url });
  defer(() => db.destroy());
  await db.schema.createTable('items', (table) => {
    table.increments();
    table.integer('n');
  });
  return { ...database, db };
}

test('Knex migrates, and runs nested transactions', async () => {
  const { db, expectNoPins } = await setUp();
  const migrationSource: Knex.MigrationSource<string> = {
    getMigrations: async () => ['add_owner'],
    getMigrationName: (name) => name,
    getMigration: async () => ({
      up: (step) => step.schema.alterTable('items', (table) => table.integer('owner')),
      down: (step) => step.schema.alterTable('items', (table) => table.dropColumn('owner')),
    }),
  };
  expect(await db.migrate.latest({ migrationSource })).toEqual([1, ['add_owner']]);
  const seen = await inParallel((owner) =>
    db.transaction(async (outer) => {
      await outer('items').insert({ owner, n: 1 });
      await failure(
        outer.transaction(async (inner) => {
          await inner('items').insert({ owner, n: 2 });
          await inner.raw('select 1 / 0');
        }),
      );
      return outer('items').where({ owner }).pluck('n');
    }),
  );
  expect(seen).toEqual(seen.map(() => [1]));
  await expectNoPins();
});

test.each([
  ['with a server to spare', 1],
  ['that fill the pool, or wait for it', POOL_SIZE + 1],
])('Knex cancels INSERTs %s when they time out', async (_, count) => {
  const { db, direct, login } = await setUp();
  const insert = () => db.raw('insert into items (n) select 1 from pg_sleep(30)');
  const errors = await inParallel(() => failure(insert().timeout(500, { cancel: true })), count);
  expect(errors.map(({ name }) => name)).toEqual(errors.map(() => 'KnexTimeoutError'));
  const sleeping = `select from pg_stat_activity where usename = '${login.user}' and wait_event = 'PgSleep'`;
  await waitFor(async () => (await direct(sleeping)).length === 0);
  expect(await inParallel(() => db('items').pluck('n'), count)).toEqual(errors.map(() => []));
});
