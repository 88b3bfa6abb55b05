import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { expect, test } from 'vitest';
import type { ProgramOptions } from '../../tools/system/program.js';
import { freshCheckout } from '../support/checkout.js';
import {
  isListening,
  outputOf,
  postgres,
  run,
  serverAccount,
  start,
  tempDir,
  waitFor,
} from '../support/index.js';

const SLOW = { timeout: 600_000 };

async function expectDemo(options: ProgramOptions) {
  const demo = start('npm', ['start'], options);
  await waitFor(() => demo.stdout.includes('Ctrl-C') || !demo.running, SLOW);
  expect(demo.output).toContain('Logged in as demo');
  const printed = (label: string) => new RegExp(`${label} .*?(\\S+)$`, 'm').exec(demo.stdout)![1]!;

  const ask = (sql: string) =>
    outputOf(postgres.program('psql'), [printed('Connect'), '-XAtc', sql]);
  const serverPort = Number(await ask('SHOW port'));
  const proxyPort = Number(new URL(printed('Connect')).port);
  expect(serverPort).not.toBe(proxyPort);
  expect(await (await fetch(printed('Metrics'))).text()).toContain('scrampool_logins_total');

  // A terminal sends Ctrl-C to the whole process group.
  process.kill(-demo.pid, 'SIGINT');
  await demo.exited;
  expect(await isListening(serverPort)).toBe(false);
  expect(await isListening(proxyPort)).toBe(false);
  expect(existsSync(dirname(printed('Settings')))).toBe(false);
}

async function expectTests(options: ProgramOptions) {
  const { code, stdout, stderr } = await run('npm', ['test', '--', 'test/tools'], options);
  expect(code, stdout + stderr).toBe(0);
  expect(stripVTControlCharacters(stdout)).toMatch(/Tests +\d+ passed/);
}

test('npm start needs nothing but a clone, and cleans up on Ctrl-C', SLOW, async () => {
  await expectDemo({ cwd: await freshCheckout() });
});

test('npm test needs nothing but a clone, and both work without root', SLOW, async () => {
  const cwd = await freshCheckout();
  await expectTests({ cwd });
  const account = serverAccount();
  if (account) await outputOf('chown', ['-Rh', `${account.uid}:${account.gid}`, cwd]);
  const options = { cwd, ...account, env: { HOME: tempDir(account).path } };
  await expectTests(options);
  await expectDemo(options);
});
