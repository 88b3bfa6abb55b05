import type pg from 'pg';
import { expect, test } from 'vitest';
import { scalar, startProxy, waitFor } from '../support/index.js';
import { caughtUp, labelOf, startReplication, whilePaused } from '../support/replication.js';

const { primary, standbys, login, hosts } = await startReplication(
  2,
  'CREATE TABLE register AS SELECT 0 AS value',
);
const [ahead, behind] = [standbys[0]!, standbys[1]!];
const targets = ['standby', 'prefer-standby', 'any'];
const databases = Object.fromEntries(
  targets.map((target) => [target, { hosts, target, dbname: login.database }]),
);
const proxy = await startProxy({ databases, pool: { size: 4 } }, { server: primary });

const write = () => primary.sql('UPDATE register SET value = value + 1', [], login.database);
const sessionOn = (database: string) => proxy.connect({ ...login, database });
const isUp = (host: typeof primary) => proxy.metric('scrampool_host_up', { host: labelOf(host) });

async function read(client: pg.Client) {
  const { rows } = await client.query('SELECT value, inet_server_port() AS port FROM register');
  return rows[0] as { value: number; port: number };
}

/** A session whose last read ran on that host. */
async function sessionAt(target: string, port: number) {
  const others = await Promise.all([1, 2, 3, 4].map(() => sessionOn(target)));
  let found: pg.Client | undefined;
  await waitFor(async () => {
    await Promise.all(others.map((each) => each.query('BEGIN')));
    for (const each of others) if ((await read(each)).port === port) found = each;
    await Promise.all(others.map((each) => each.query('COMMIT')));
    return found;
  });
  return found!;
}

test.each(targets)('under %s, no session reads new data and then old', async (target) => {
  await waitFor(async () => (await isUp(ahead)) && (await isUp(behind)));
  const sessions = await Promise.all(Array.from({ length: 12 }, () => sessionOn(target)));
  const ports = new Set<number>();
  await whilePaused([behind], async () => {
    await write();
    await caughtUp(primary, ahead);
    const play = async (session: pg.Client) => {
      const values = [];
      for (let count = 0; count < 40; count++) {
        const { value, port } = await read(session);
        values.push(value);
        ports.add(port);
      }
      expect(values).toEqual(values.toSorted((a, b) => a - b));
    };
    await Promise.all([...sessions.map(play), write().then(write)]);
  });
  expect([...ports]).toEqual(expect.arrayContaining([ahead.port, behind.port]));
  expect(ports.has(primary.port)).toBe(target === 'any');
});

test('under any, a session reads its own write', async () => {
  const session = await sessionAt('any', primary.port);
  const crowd = await Promise.all([1, 2, 3, 4, 5, 6].map(() => sessionOn('any')));
  await whilePaused(standbys, async () => {
    const written = await scalar(session, 'UPDATE register SET value = value + 1 RETURNING value');
    for (let count = 0; count < 20; count++) {
      const reads = await Promise.all([...crowd, session].map(read));
      expect(reads.at(-1)!.value).toBe(written);
    }
  });
});

test('when its standby is lost, a session moves to a host that is far enough, if its target has one', async () => {
  await caughtUp(primary, ...standbys);
  await proxy.reload({ pool: { size: 8 } });
  const flexible = await sessionAt('prefer-standby', ahead.port);
  const strict = await sessionAt('standby', ahead.port);
  await whilePaused([behind], async () => {
    await write();
    await caughtUp(primary, ahead);
    const [{ value } = {}] = await primary.sql('TABLE register', [], login.database);
    await ahead.stop();
    await waitFor(async () => !(await isUp(ahead)));
    expect(await read(flexible)).toEqual({ value, port: primary.port });
    expect(await read(strict)).toEqual({ value: value - 1, port: behind.port });
  });
  await waitFor(async () => (await read(flexible)).port === behind.port);
});
