// Installs the dependencies when they are missing or the lock file has changed. This runs before
// there is a compiler, so it is plain JavaScript.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const read = (path) => JSON.parse(readFileSync(path, 'utf8'));

function isInstalled([path, { version, optional }]) {
  if (path === '' || optional) return true;
  return existsSync(`${path}/package.json`) && read(`${path}/package.json`).version === version;
}

if (!Object.entries(read('package-lock.json').packages).every(isInstalled)) {
  console.error('Installing the dependencies with npm ci.');
  const flags = ['--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  process.exit(spawnSync('npm', ['ci', ...flags], { stdio: ['ignore', 2, 2] }).status ?? 1);
}
