import { expect, test } from 'vitest';
import { postgres, scalar, startProxy, startRelay } from '../support/index.js';

test("a server that falls silent while it tries a login's parameters is replaced", async () => {
  const login = await postgres.createLogin();
  const relay = await startRelay(postgres);
  const proxy = await startProxy({
    databases: { '*': { host: relay.host, port: relay.port, tls: { mode: 'disable' } } },
    pool: { size: 1 },
    timeouts: { server_connect: '3s' },
  });
  await proxy.connect(login);
  relay.links.find(({ messages }) => messages.toServer[0]?.strings.includes(login.user))!.stall();
  const client = await proxy.connect({ ...login, options: '-c work_mem=7MB' });
  expect(await scalar(client, 'SHOW work_mem')).toBe('7MB');
});
