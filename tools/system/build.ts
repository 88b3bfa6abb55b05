import { join } from 'node:path';
import { ROOT } from './paths.js';
import { outputOf } from './program.js';

/** Brings dist/ up to date quickly, without checking types or writing declarations. */
export async function build(): Promise<void> {
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const quick = ['--noCheck', '--noResolve', '--declaration', 'false', '--incremental'];
  // Kept beside the output, so that whatever removes one removes the other.
  const state = ['--tsBuildInfoFile', 'dist/quick.tsbuildinfo'];
  await outputOf(process.execPath, [tsc, ...quick, ...state], { cwd: ROOT });
}
