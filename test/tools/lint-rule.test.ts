import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Linter } from 'eslint';
import tseslint from 'typescript-eslint';
import { expect, test } from 'vitest';
import { ROOT, tempDir } from '../support/index.js';

const SOURCE = `
class Counter<T> {
  count = 0;
  items: number[] = [];
  constructor(public label?: T) {}
  set limit(value: number) { this.count = value; }
  copyTo(other: Counter<T>) { other.count = this.count; }
}
class Resetting extends Counter<string> { reset() { this.count = 0; } }
class Other { count = 0; touch(c: Resetting) {
  this.count = c.count!;
  c.count = 1; // foreign
} }
const counter = new Counter<string>();
const record = { count: 0 };
record.count = counter.count;
counter.limit = 1;
counter.items[0] = 1;
counter.count++; // foreign
counter.count! += 1; // foreign
counter['count'] = 1; // foreign
counter.label ??= ''; // foreign
delete counter.label; // foreign
[counter.count] = [1]; // foreign
({ count: counter.count } = record); // foreign
`;

test("the lint rule reports each write to a class's field from outside, and no other", async () => {
  const url = pathToFileURL(join(ROOT, 'tools/lint/no-foreign-field-write.js'));
  const { default: rule } = await import(url.href);
  const dir = tempDir();
  const file = dir.write('sample.ts', SOURCE);
  const compilerOptions = { lib: ['es5'], types: [], target: 'es2022' };
  const project = dir.write('tsconfig.json', JSON.stringify({ compilerOptions }));
  const config = {
    files: ['**/*.ts'],
    languageOptions: { parser: tseslint.parser, parserOptions: { project } },
    plugins: { local: { rules: { rule } } },
    rules: { 'local/rule': 'error' },
  } satisfies Linter.Config;
  const messages = new Linter({ cwd: dir.path }).verify(SOURCE, config, file);
  const lines = SOURCE.split('\n');
  expect(messages.map(({ line }) => lines[line - 1])).toEqual(
    lines.filter((line) => line.endsWith('// foreign')),
  );
});
