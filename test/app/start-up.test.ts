import { expect, test } from 'vitest';
import {
  freePort,
  isListening,
  LOOPBACK,
  RunningProxy,
  SCRIPTED_NAME,
  scriptedName,
  tempDir,
} from '../support/index.js';

test('until it listens the proxy is alive but not ready, and a TERM waits for the start', async () => {
  const name = scriptedName();
  const config = {
    listen: { host: SCRIPTED_NAME, port: await freePort() },
    http: { port: await freePort() },
    databases: {},
  };
  const proxy = new RunningProxy(tempDir(), config, name);
  await proxy.until(() => isListening(config.http.port));
  expect(await proxy.get('/readyz')).toEqual({ status: 503, body: 'starting\n' });
  expect((await proxy.get('/metrics')).status).toBe(503);
  expect((await proxy.get('/healthz')).status).toBe(200);

  proxy.signal('SIGTERM');
  await proxy.waitForLog('received a signal');
  name.pointAt(LOOPBACK);
  expect(await proxy.exited).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('is ready'),
  });
});
