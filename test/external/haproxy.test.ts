import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import {
  freePort,
  LOOPBACK,
  postgres,
  start,
  startProxy,
  tempDir,
  showOnFailure,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

const HAPROXY = existsSync('/usr/sbin/haproxy') ? '/usr/sbin/haproxy' : 'haproxy';
const CLIENTS = 8;

const login = await postgres.createLogin();
const balancer = { host: LOOPBACK, port: await freePort() };
const places = [
  { id: 1, port: await freePort(), httpPort: await freePort() },
  { id: 2, port: await freePort(), httpPort: await freePort() },
];
const members = Object.fromEntries(places.map(({ id, port }) => [id, `${LOOPBACK}:${port}`]));

const startReplica = ({ id, port, httpPort }: (typeof places)[number]) =>
  startProxy({
    listen: { port, proxy_protocol: { trusted: ['127.0.0.0/8'] } },
    http: { port: httpPort },
    peers: { id, members },
    pool: { size: 4 },
    shutdown: { delay: '2s' },
  });
const replicas = await Promise.all(places.map(startReplica));

const servers = places.map(
  ({ id, port, httpPort }) =>
    `server r${id} ${LOOPBACK}:${port} send-proxy-v2 check port ${httpPort} inter 200ms fall 2 rise 1`,
);
const haproxyConfig = `
  defaults
    mode tcp
    timeout connect 5s
    timeout client 1h
    timeout server 1h
    timeout check 5s
  listen scrampool
    bind ${LOOPBACK}:${balancer.port}
    balance roundrobin
    option httpchk GET /readyz
    ${servers.join('\n')}
`;
const haproxy = start(HAPROXY, ['-db', '-f', tempDir().write('haproxy.cfg', haproxyConfig)]);
showOnFailure('haproxy', () => haproxy.output);
await haproxy.until(() => Wire.connect(balancer, login).catch(() => false));

test('a cancel request that the balancer sends to the other replica arrives', async () => {
  // Under round robin, each cancel request goes where its client did not.
  for (const minor of [0, 2, 0]) {
    const wire = await Wire.connect(balancer, { ...login, minor });
    const { replies } = await startSleeping(wire);
    await wire.cancel(balancer);
    expect((await replies).error?.C).toBe('57014');
    (await Wire.connect(balancer, login)).destroy();
  }
});

test('a rolling restart under load breaks no open transaction', async () => {
  const setUp = await Wire.connect(balancer, login);
  await setUp.query('CREATE TABLE ledger (id int)');
  let running = true;
  let committed = 0;
  const broken: unknown[] = [];

  /** Returns when the replica closes the connection between transactions. */
  async function transact(wire: Wire) {
    while (running) {
      const begun = await wire.query('BEGIN');
      if (begun.status !== 'T') {
        if (begun.error && begun.error.C !== '57P01') broken.push(begun.error);
        return;
      }
      const inserted = await wire.query('INSERT INTO ledger VALUES (1); SELECT pg_sleep(0.02)');
      const ended = await wire.query('COMMIT');
      if (inserted.status === 'T' && ended.tags[0] === 'COMMIT') committed++;
      else broken.push(inserted.error ?? ended.error ?? 'closed');
    }
  }
  const load = Promise.all(
    Array.from({ length: CLIENTS }, async () => {
      while (running) await transact(await Wire.connect(balancer, login));
    }),
  );
  const progress = () => expect.poll(() => committed).toBeGreaterThan(committed + 50);

  try {
    for (const [index, place] of places.entries()) {
      await progress();
      expect(await replicas[index]!.metric('scrampool_client_connections')).toBeGreaterThan(0);
      replicas[index]!.signal('SIGTERM');
      expect((await replicas[index]!.exited).code).toBe(0);
      const restarted = await startReplica(place);
      await expect
        .poll(async () => {
          (await Wire.connect(balancer, login)).destroy();
          return restarted.metric('scrampool_logins_total');
        })
        .toBeGreaterThan(0);
    }
    await progress();
  } finally {
    running = false;
    await load;
  }
  expect(broken).toEqual([]);
  const [row] = await postgres.sql('SELECT count(*)::int FROM ledger', [], login.database);
  expect(row?.count).toBe(committed);
}, 120_000);
