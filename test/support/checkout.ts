import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../tools/system/paths.js';
import { outputOf } from '../../tools/system/program.js';
import { tempDir } from './cleanup.js';

/** What a fresh clone would hold if the working tree were committed. Returns its path. */
export async function freshCheckout() {
  const { path } = tempDir();
  const flags = ['-z', '--cached', '--others', '--exclude-standard'];
  for (const file of (await outputOf('git', ['ls-files', ...flags], { cwd: ROOT })).split('\0')) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(path, file));
  }
  return path;
}
