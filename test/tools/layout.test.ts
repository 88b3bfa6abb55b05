// The rules of the source's layout that span files, which ESLint sees only one at a time.

import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ROOT } from '../support/index.js';

type Sources = Map<string, ts.SourceFile>;

function parse(texts: Record<string, string>): Sources {
  const { Latest } = ts.ScriptTarget;
  return new Map(
    Object.entries(texts).map(([name, text]) => [name, ts.createSourceFile(name, text, Latest)]),
  );
}

const names = readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' });
const sources = parse(
  Object.fromEntries(
    names
      .filter((name) => name.endsWith('.ts'))
      .map((name) => [name, readFileSync(join(ROOT, 'src', name), 'utf8')]),
  ),
);

/** The files that a file imports, statically or not, except for `import type` in its own folder. */
function importsOf(name: string, source: ts.SourceFile) {
  const found = new Set<string>();
  const add = (specifier: ts.Node | undefined, typeOnly = false) => {
    if (!specifier || !ts.isStringLiteral(specifier) || !specifier.text.startsWith('.')) return;
    const target = posix.join(name, '..', specifier.text).replace(/\.js$/, '.ts');
    if (!typeOnly || target.split('/')[0] !== name.split('/')[0]) found.add(target);
  };
  const visit = (node: ts.Node) => {
    if (ts.isImportDeclaration(node)) add(node.moduleSpecifier, node.importClause?.isTypeOnly);
    else if (ts.isExportDeclaration(node)) add(node.moduleSpecifier, node.isTypeOnly);
    else if (ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword) {
      add(node.arguments[0]);
    }
    ts.forEachChild(node, visit);
  };
  visit(source);
  return found;
}

function cyclesIn(files: Sources) {
  const cycles: string[] = [];
  const done = new Set<string>();
  const follow = (name: string, path: string[]) => {
    if (path.includes(name)) cycles.push([...path.slice(path.indexOf(name)), name].join(' > '));
    if (done.has(name) || !files.has(name)) return;
    done.add(name);
    for (const next of importsOf(name, files.get(name)!)) follow(next, [...path, name]);
  };
  for (const name of files.keys()) follow(name, []);
  return cycles;
}

function sharedTypeNamesIn(files: Sources) {
  const places = new Map<string, Set<string>>();
  for (const [file, { statements }] of files) {
    const listed = statements
      .filter(ts.isExportDeclaration)
      .filter(({ moduleSpecifier }) => !moduleSpecifier)
      .flatMap(({ exportClause }) => [...(exportClause as ts.NamedExports).elements])
      .map(({ name }) => name.text);
    for (const node of statements) {
      const isType =
        ts.isInterfaceDeclaration(node) ||
        ts.isTypeAliasDeclaration(node) ||
        ts.isClassDeclaration(node) ||
        ts.isEnumDeclaration(node);
      if (!isType || !node.name) continue;
      const name = node.name.text;
      const marked = node.modifiers?.some(({ kind }) => kind === ts.SyntaxKind.ExportKeyword);
      if (marked || listed.includes(name))
        places.set(name, (places.get(name) ?? new Set()).add(file));
    }
  }
  return [...places]
    .filter(([, declaredIn]) => declaredIn.size > 1)
    .map(([name, declaredIn]) => `${name}: ${[...declaredIn].join(', ')}`);
}

test('no files import each other in a cycle', () => {
  expect(sources.has('main.ts')).toBe(true);
  expect(cyclesIn(sources)).toEqual([]);
});

test('no two exported types have one name', () => {
  expect(sharedTypeNamesIn(sources)).toEqual([]);
});

test('both checks find what they look for', () => {
  const faulty = parse({
    'a/one.ts': "import { two } from './two.js'; export class Same {} interface Private {}",
    'a/two.ts': "await import('../b/three.js'); import type { Same } from './one.js';",
    'b/three.ts': "import type { Same } from '../a/one.js'; export interface Private {}",
    'b/four.ts': 'type Same = 1; export type { Same };',
  });
  expect(cyclesIn(faulty)).toEqual(['a/one.ts > a/two.ts > b/three.ts > a/one.ts']);
  expect(sharedTypeNamesIn(faulty)).toEqual(['Same: a/one.ts, b/four.ts']);
});
