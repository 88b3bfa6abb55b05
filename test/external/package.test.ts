import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freshCheckout } from '../support/checkout.js';
import { outputOf, postgres, psql, ROOT, tempDir } from '../support/index.js';
import { startInstalled } from '../support/installed.js';

const SLOW = { timeout: 600_000 };

const CONSUMER = `
import { formatVerifier, makeVerifier, type Verifier } from 'scrampool/scram';
const verifier: Verifier = await makeVerifier('pencil');
// @ts-expect-error -- fails to compile if the package's types are missing or loose
const wrong: string = verifier.iterations;
console.log(formatVerifier(verifier));
`;

async function expectWorkingInstall(source: string) {
  const project = tempDir();
  const cwd = project.path;
  project.write('package.json', '{ "type": "module" }');
  project.write('consumer.ts', CONSUMER);
  await outputOf('npm', ['install', '--prefer-offline', source], { cwd });
  expect(readdirSync(join(cwd, 'node_modules/scrampool'))).not.toContain('src');

  const login = await postgres.createLogin();
  const proxy = await startInstalled(join(cwd, 'node_modules/.bin/scrampool'), ['run'], { cwd });
  expect((await psql(proxy, login, 'SELECT current_user')).stdout).toBe(`${login.user}\n`);

  const compiler = '--strict --module nodenext --target es2022 --types node'.split(' ');
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types')];
  await outputOf(join(ROOT, 'node_modules/.bin/tsc'), [...compiler, ...types, 'consumer.ts'], {
    cwd,
  });
  expect(await outputOf('node', ['consumer.js'], { cwd })).toMatch(/^SCRAM-SHA-256\$4096:/);
}

test('the tarball from npm pack proxies a login and exports the library', SLOW, async () => {
  const cwd = await freshCheckout();
  await outputOf('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd });
  await outputOf('npm', ['pack'], { cwd });
  const tarball = readdirSync(cwd).find((name) => name.endsWith('.tgz'))!;
  await expectWorkingInstall(join(cwd, tarball));
});

test('so does an install from a git URL', SLOW, async () => {
  const cwd = await freshCheckout();
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  await outputOf('git', ['init', '-q'], { cwd });
  await outputOf('git', ['add', '.'], { cwd });
  await outputOf('git', [...author, 'commit', '-qm', 'Snapshot'], { cwd });
  await expectWorkingInstall(`git+file://${cwd}`);
});
