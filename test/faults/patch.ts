import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempDir } from '../support/index.js';

/** A change to one file of dist/. Its text is put in place of `replace`, or else at the end. */
export interface Patch {
  readonly file: string;
  readonly replace?: RegExp;
  readonly text: string;
}

/** Makes a temporary copy of the build with these changes, and returns the path of its main.js. */
export function patchedBuild(patches: readonly Patch[]) {
  const copy = tempDir();
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(copy.path, name), { recursive: true });
  }
  symlinkSync(join(ROOT, 'node_modules'), join(copy.path, 'node_modules'));
  for (const { file, replace = /$/, text } of patches) {
    const source = readFileSync(join(copy.path, 'dist', file), 'utf8');
    if (!replace.test(source)) throw new Error(`dist/${file} no longer has ${replace}`);
    copy.write(
      join('dist', file),
      source.replace(replace, () => text),
    );
  }
  return join(copy.path, 'dist/main.js');
}
