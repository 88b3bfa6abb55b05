import { expect, test } from 'vitest';
import { startPostgres, startProxy, waitFor, Wire } from '../support/index.js';

const primary = await startPostgres();
const login = await primary.createLogin();
const others = [await primary.createRole(), await primary.createRole()];
await primary.installLookup();
const standby = await startPostgres({ standbyOf: primary });
const databases = { '*': { host: standby.host, port: standby.port } };
const pool = { size: 1, multiplexing: true };
const proxy = await startProxy(
  { databases, pool, auth: { cache: { ttl: 0 } } },
  { server: primary },
);

test('on a standby LISTEN fails as it does directly, and pins nobody', async () => {
  const play = async (wire: Wire) => {
    const answers = [];
    for (const sql of ['listen a', 'begin', 'listen b', 'rollback', 'do $$ begin end $$']) {
      const { error, tags, status } = await wire.query(sql);
      answers.push({ error, tags, status });
    }
    return answers;
  };
  const expected = await play(await Wire.connect(standby, login));
  expect(expected[0]!.error?.C).toBe('25006');
  expect(await play(await Wire.connect(proxy, login))).toEqual(expected);
  expect(await proxy.metric('scrampool_pinned_clients')).toBe(0);
});

test('a promotion shows at the next login, and disconnects no multiplexed client', async () => {
  const [pooled, direct] = [await Wire.connect(proxy, login), await Wire.connect(standby, login)];
  await waitFor(async () => {
    await pooled.query('select 1');
    return (await proxy.metric('scrampool_multiplexed_queries_total')) > 0;
  });
  const [idle, busy] = others.map((role) => ({ ...login, ...role }));
  await Wire.connect(proxy, idle!);
  await (await Wire.connect(proxy, busy!)).query('begin');
  await standby.promote();
  for (const each of [idle!, busy!]) {
    const { parameters } = await Wire.connect(standby, each);
    expect((await Wire.connect(proxy, each)).parameters).toEqual(parameters);
  }
  const play = async (wire: Wire) => [
    (await wire.query('select 1')).rows,
    (await wire.query('select 1')).rows,
    wire.parameters.in_hot_standby,
  ];
  expect(await play(pooled)).toEqual(await play(direct));
});
