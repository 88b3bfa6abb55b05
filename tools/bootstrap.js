// Installs the dependencies when they are missing or the lock file has changed. This runs before
// there is a compiler, so it is plain JavaScript.
import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, readFileSync } from 'node:fs';

const read = (path) => JSON.parse(readFileSync(path, 'utf8'));

function isInstalled([path, { version, optional }]) {
  if (path === '' || optional) return true;
  return existsSync(`${path}/package.json`) && read(`${path}/package.json`).version === version;
}

if (!Object.entries(read('package-lock.json').packages).every(isInstalled)) {
  // npm ci would empty the directory that the link leads to, which other checkouts may be using.
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) {
    console.error(
      'node_modules is a link, and does not match package-lock.json. Update or remove it.',
    );
    process.exit(1);
  }
  console.error('Installing the dependencies with npm ci.');
  const flags = ['--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  process.exit(spawnSync('npm', ['ci', ...flags], { stdio: ['ignore', 2, 2] }).status ?? 1);
}
