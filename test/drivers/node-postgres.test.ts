import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import copyStreams from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import { expect, test } from 'vitest';
import { failure, scalar } from '../support/index.js';
import { inParallel, pooledDatabase } from './pooled.js';

const { proxy, login, direct, expectNoPins } = await pooledDatabase();

test('each client keeps its tenant and its own statement of the same name', async () => {
  await inParallel(async (id) => {
    const client = await proxy.connect(login);
    await client.query("SELECT set_config('app.tenant', $1, false)", [id]);
    const statement = { name: 'mine', text: `SELECT tenant, ${id} + $1 AS sum FROM notes` };
    for (let round = 0; round < 20; round++) {
      const { rows } = await client.query({ ...statement, values: [round] });
      expect(rows).toEqual([{ tenant: String(id), sum: id + round }]);
    }
  });
  await expectNoPins();
});

test('timeouts given as startup parameters hold for that client alone', async () => {
  await inParallel(async (id) => {
    const client = await proxy.connect({ ...login, lock_timeout: 700 + id });
    for (let round = 0; round < 5; round++) {
      expect(await scalar(client, 'SHOW lock_timeout')).toBe(`${700 + id}ms`);
    }
  });
  const hasty = await proxy.connect({ ...login, statement_timeout: 500 });
  expect((await failure(hasty.query('SELECT pg_sleep(60)'))).code).toBe('57014');
  expect(await scalar(await proxy.connect(login), 'SHOW statement_timeout')).toBe('0');
});

test('cursors read in pieces, and can be closed early', async () => {
  await inParallel(async (id) => {
    const client = await proxy.connect(login);
    const cursor = client.query(new Cursor('SELECT generate_series($1::int, 1000) AS n', [id]));
    for (let first = id; first < 100; first += 2) {
      expect(await cursor.read(2)).toEqual([{ n: first }, { n: first + 1 }]);
    }
    await cursor.close();
    expect(await scalar(client, 'SELECT 1')).toBe(1);
  });
});

test('COPY streams go both ways, and a failed one stores nothing', async () => {
  await direct('CREATE TABLE copied (client int, n int); GRANT ALL ON copied TO PUBLIC');
  await inParallel(async (id) => {
    const client = await proxy.connect(login);
    const lines = Array.from({ length: 1000 }, (_, n) => `${id}\t${n}\n`);
    const copyIn = (rows: string[]) =>
      pipeline(Readable.from(rows), client.query(copyStreams.from('COPY copied FROM STDIN')));
    expect((await failure(copyIn([lines[0]!, 'junk\n']))).code).toBe('22P02');
    await copyIn(lines);
    const out = `COPY (SELECT * FROM copied WHERE client = ${id} ORDER BY n) TO STDOUT`;
    expect(await text(client.query(copyStreams.to(out)))).toBe(lines.join(''));
  });
});

test('more listeners than servers all hear a notification', async () => {
  const listeners = await inParallel(() => proxy.connect(login));
  await Promise.all(listeners.map((client) => client.query('LISTEN news')));
  const heard = Promise.all(listeners.map((client) => once(client, 'notification')));
  await listeners[0]!.query("NOTIFY news, 'hello'");
  expect((await heard).map(([{ payload }]) => payload)).toEqual(listeners.map(() => 'hello'));
});
