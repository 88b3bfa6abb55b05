import postgresJs from 'postgres';
import { expect, test } from 'vitest';
import { defer, failure } from '../support/index.js';
import { inParallel, pooledDatabase } from './pooled.js';

const { url, direct, expectNoPins } = await pooledDatabase();

/** By default it opens up to ten connections, prepares everything and pipelines 100 deep. */
function open() {
  const sql = postgresJs(url);
  defer(() => sql.end({ timeout: 0 }));
  return sql;
}

test('deep pipelines answer in order, and an error fails only its own query', async () => {
  const sql = open();
  const quotients = await inParallel(
    (n) =>
      sql`SELECT 5040 / ${n % 8}::int AS it`.then(
        ([row]) => row!.it,
        (error) => error.code,
      ),
    1500,
  );
  expect(quotients).toEqual(quotients.map((_, n) => (n % 8 ? 5040 / (n % 8) : '22012')));
});

test('reserved connections keep their settings through transactions and savepoints', async () => {
  const sql = open();
  await inParallel(async (id) => {
    const own = await sql.reserve();
    await own`SELECT set_config('app.tenant', ${String(id)}, false)`;
    for (let round = 0; round < 10; round++) {
      expect([...(await own`SELECT tenant FROM notes`)]).toEqual([{ tenant: String(id) }]);
    }
    own.release();
  });
  await inParallel((id) =>
    sql.begin(async (inside) => {
      await inside`SELECT set_config('app.tenant', ${String(id)}, true)`;
      expect((await failure(inside.savepoint((nested) => nested`SELECT 1 / 0`))).code).toBe(
        '22012',
      );
      expect([...(await inside`SELECT tenant FROM notes`)]).toEqual([{ tenant: String(id) }]);
    }),
  );
  await expectNoPins();
});

test('it prepares again by itself after a migration or a DEALLOCATE', async () => {
  await direct('CREATE TABLE evolving AS SELECT 1 AS a; GRANT ALL ON evolving TO PUBLIC');
  const sql = open();
  const read = async () => (await sql`SELECT * FROM evolving`)[0];
  await inParallel(read);
  await direct('ALTER TABLE evolving ADD b int DEFAULT 2');
  for (const row of await inParallel(read)) expect(row).toEqual({ a: 1, b: 2 });
  await inParallel(async () => void (await sql`DEALLOCATE ALL`.simple()));
  for (const row of await inParallel(read)) expect(row).toEqual({ a: 1, b: 2 });
});

test('cursors and listen work', async () => {
  const sql = open();
  const heard: string[] = [];
  await sql.listen('sums', (payload) => heard.push(payload));
  const sums = await inParallel(async () => {
    let sum = 0;
    for await (const rows of sql`SELECT generate_series(1, 100) AS n`.cursor(7)) {
      for (const { n } of rows) sum += n;
    }
    await sql.notify('sums', String(sum));
    return '5050';
  });
  await expect.poll(() => heard).toEqual(sums);
});
