import { spawnSync } from 'node:child_process';
import { which } from '../system/paths.js';
import { isRoot } from '../system/scratch.js';
import { CONDA_PREFIX, findPostgres } from './find.js';

type Command = readonly [program: string, ...args: string[]];

const INSTALL_LINES: readonly (readonly [manager: string, line: string])[] = [
  ['apt-get', 'sudo apt-get install postgresql'],
  ['dnf', 'sudo dnf install postgresql-server postgresql-contrib'],
  ['brew', 'brew install postgresql@18'],
  ['pacman', 'sudo pacman -S postgresql'],
];

/** Finds PostgreSQL's programs, or installs them where this user may. Returns their directory. */
export function ensurePostgres(): string {
  let directory = findPostgres();
  for (const commands of installers()) {
    if (directory) break;
    console.error('PostgreSQL was not found, so it is being installed.');
    if (commands.every(attempt)) directory = findPostgres();
  }
  if (directory) return directory;
  const line =
    INSTALL_LINES.find(([manager]) => which(manager))?.[1] ??
    'conda install -c conda-forge postgresql';
  throw new Error(
    `PostgreSQL was not found. Set PG_BINDIR to its bin directory, or install it:\n\n  ${line}\n`,
  );
}

function* installers(): Generator<Command[]> {
  if (isRoot() && which('apt-get')) {
    yield [
      ['apt-get', 'update', '-qq'],
      ['apt-get', 'install', '-y', '-qq', '--no-install-recommends', 'postgresql'],
    ];
  }
  const conda = ['micromamba', 'mamba', 'conda'].find(which);
  if (conda) {
    const source = ['--override-channels', '-c', 'conda-forge'];
    yield [[conda, 'create', '-y', '-q', '-p', CONDA_PREFIX, ...source, 'postgresql']];
  }
}

function attempt([program, ...args]: Command): boolean {
  console.error(`  ${program} ${args.join(' ')}`);
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  return spawnSync(program, args, { env, stdio: ['ignore', 2, 2] }).status === 0;
}
