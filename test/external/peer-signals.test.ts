import { expect, test } from 'vitest';
import { workerOf } from '../cluster/processes.js';
import {
  type Address,
  freePort,
  type Login,
  postgres,
  scalar,
  startProxy,
  startRelay,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

const login = await postgres.createLogin();
const stranger = { ...(await postgres.createRole()), database: login.database };
const proxy = await startProxy();

const terminate = async (at: Address, { processId }: Wire, as: Login = login) => {
  const { rows, error } = await (
    await Wire.connect(at, as)
  ).query(`select pg_terminate_backend(${processId})`);
  return error?.C ?? rows[0]?.[0];
};

test('a client is reached in any worker of a peer that shares the secret, and by nobody else', async () => {
  const ports = [await freePort(), await freePort(), await freePort()];
  const wiretap = await startRelay({ host: '127.0.0.1', port: ports[0]! });
  const members = {
    1: `127.0.0.1:${wiretap.port}`,
    2: `127.0.0.1:${ports[1]}`,
    3: `127.0.0.1:${ports[2]}`,
  };
  const replica = (id: number, more = {}, files = {}) =>
    startProxy({ listen: { port: ports[id - 1] }, peers: { id, members }, ...more }, { files });
  const [role] = await postgres.sql('select rolpassword from pg_authid where rolname = $1', [
    login.user,
  ]);
  const files = {
    'users.txt': `"${login.user}" "${role!.rolpassword}"\n`,
    secret: 'not what the others have',
  };
  const [home, peer, outsider] = await Promise.all([
    replica(1, { workers: 2 }),
    replica(2),
    replica(3, { auth: { query: null, file: 'users.txt' } }, files),
  ]);
  const onWorker = async (worker: number) => {
    for (;;) {
      const wire = await Wire.connect(home, login);
      if (workerOf({ processID: wire.processId }) === worker) return wire;
    }
  };
  const [first, second] = [await onWorker(1), await onWorker(2)];

  expect([await terminate(proxy, first), await terminate(outsider, first)]).toEqual(['f', 'f']);
  expect(wiretap.links).toHaveLength(0);
  await outsider.reload({ auth: { mock_secret_file: 'secret' } });
  expect(await terminate(outsider, first)).toBe('f');
  expect(wiretap.links).toHaveLength(1);
  expect(await terminate(peer, first, stranger)).toBe('42501');

  const { replies } = await startSleeping(second);
  expect((await first.query(`select pg_cancel_backend(${second.processId})`)).rows).toEqual([
    ['t'],
  ]);
  expect((await replies).error?.C).toBe('57014');
  expect([await terminate(peer, first), await terminate(peer, second)]).toEqual(['t', 't']);
  for (const wire of [first, second]) expect((await wire.readToEnd()).error?.C).toBe('57P01');
  expect(await scalar(await home.connect(login), 'select 1')).toBe(1);
});
