import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import {
  freePort,
  isListening,
  LOOPBACK,
  ROOT,
  run,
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

test('all code loads without the leniency toward modules that came with Node 20.19', async () => {
  const imports = readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' })
    .filter((file) => /(?<!main|\.d)\.ts$/.test(file))
    .map((file) => pathToFileURL(join(ROOT, 'dist', file.replace(/ts$/, 'js'))).href)
    .map((url) => `import ${JSON.stringify(url)};`);
  const strict = ['--no-experimental-detect-module', '--no-experimental-require-module'];
  const script = tempDir().write('all.mjs', imports.join('\n'));
  expect(await run(process.execPath, [...strict, script])).toMatchObject({ code: 0, stderr: '' });
});
