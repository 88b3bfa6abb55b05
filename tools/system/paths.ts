import { accessSync, constants } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = resolve(fileURLToPath(import.meta.url), '../../..');
export const CACHE = join(ROOT, '.cache');
export const MAIN = join(ROOT, 'dist/main.js');
export const BUNDLE = join(CACHE, 'bundle');
/** The same program as MAIN, but quick to start. Only the tests build it. */
export const BUNDLED_MAIN = join(BUNDLE, 'dist/main.js');

export function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Looks in the PATH, then where distributions put servers, which a user's PATH leaves out. */
export function which(program: string): string | undefined {
  return [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
    .filter(Boolean)
    .map((directory) => join(directory, program))
    .find(isExecutable);
}
