import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE, ROOT } from './paths.js';
import { outputOf } from './program.js';

/** Brings dist/ up to date quickly, without checking types or writing declarations. */
export async function build(): Promise<void> {
  const state = join(CACHE, 'build.tsbuildinfo');
  if (!existsSync(join(ROOT, 'dist'))) rmSync(state, { force: true });
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const flags = '--noCheck --noResolve --isolatedModules --declaration false --incremental';
  await outputOf(process.execPath, [tsc, ...flags.split(' '), '--tsBuildInfoFile', state], {
    cwd: ROOT,
  });
}
