import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CACHE, isExecutable, which } from '../system/paths.js';
import { isRoot } from '../system/scratch.js';

/** Root's clone may lie under a home directory that the server's account cannot enter. */
export const CONDA_PREFIX = isRoot() ? '/opt/scrampool-postgresql' : join(CACHE, 'postgresql');

const PROGRAMS = ['postgres', 'initdb', 'psql', 'pgbench'];

/** Directories that hold one installation for each version: Debian, Red Hat, Homebrew. */
const VERSIONED: readonly (readonly [parent: string, name: RegExp])[] = [
  ['/usr/lib/postgresql', /^\d+$/],
  ['/usr', /^pgsql-\d+$/],
  ['/opt/homebrew/opt', /^postgresql(@\d+)?$/],
  ['/usr/local/opt', /^postgresql(@\d+)?$/],
  ['/home/linuxbrew/.linuxbrew/opt', /^postgresql(@\d+)?$/],
];

/** The directory of PostgreSQL's programs, if it is installed. */
export function findPostgres(): string | undefined {
  const chosen = process.env.PG_BINDIR;
  if (chosen) {
    const missing = missingFrom(chosen);
    if (missing.length === 0) return realpathSync(chosen);
    throw new Error(`PG_BINDIR is ${chosen}, which lacks ${missing.join(', ')}`);
  }
  const onPath = which('initdb');
  return [
    ...(onPath ? [dirname(realpathSync(onPath))] : []),
    ...VERSIONED.flatMap(([parent, name]) => newestFirst(parent, name)),
    '/usr/local/pgsql/bin',
    join(CONDA_PREFIX, 'bin'),
  ].find((directory) => missingFrom(directory).length === 0);
}

function missingFrom(directory: string): string[] {
  return PROGRAMS.filter((program) => !isExecutable(join(directory, program)));
}

function newestFirst(parent: string, name: RegExp): string[] {
  if (!existsSync(parent)) return [];
  return readdirSync(parent)
    .filter((entry) => name.test(entry))
    .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }))
    .map((entry) => join(parent, entry, 'bin'));
}
