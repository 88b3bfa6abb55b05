// Joins dist/ and its dependencies into one script for each entry point, with V8's compiled code.
// The tests start hundreds of proxies, and a bundled one takes a quarter of the CPU time to start.
// Users get dist/ itself, which the tests that name MAIN run.
import { createHash } from 'node:crypto';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import * as esbuild from 'esbuild';
import { build } from './build.js';
import { BUNDLE, ROOT } from './paths.js';

const DIST = join(ROOT, 'dist');
const ENTRY_POINTS = ['main.js', 'app/worker-main.js', 'app/load-thread.js'];

/** Node 20 caches no compiled ES module, so the bundle is a plain script that an entry point runs. */
const AS_SCRIPT: esbuild.Plugin = {
  name: 'as-script',
  setup(bundler) {
    bundler.onResolve({ filter: /^[\w:/]+$/ }, ({ path, kind }) =>
      isBuiltin(path) && kind !== 'require-call' ? { path, namespace: 'builtin' } : undefined,
    );
    bundler.onLoad({ filter: /^/, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = require('${path}');`,
    }));
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(DIST)) return undefined;
      const url = pathToFileURL(join(BUNDLE, relative(ROOT, path)));
      const source = readFileSync(path, 'utf8');
      return { contents: source.replaceAll('import.meta.url', JSON.stringify(url)) };
    });
  },
};

/** Compiled code fits one version of V8 and one set of flags, so the first run with each writes it. */
const LAUNCHER = `
const fs = require('node:fs');
const v8 = require('node:v8');
const filename = __filename + '.bundle';
const cache = filename + '.' + v8.cachedDataVersionTag();
const cachedData = fs.existsSync(cache) ? fs.readFileSync(cache) : undefined;
if (!cachedData) v8.setFlagsFromString('--no-lazy');
const script = new (require('node:vm').Script)(fs.readFileSync(filename, 'utf8'), { filename, cachedData });
if (!cachedData) {
  v8.setFlagsFromString('--lazy');
  fs.writeFileSync(cache + '.' + process.pid, script.createCachedData());
  fs.renameSync(cache + '.' + process.pid, cache);
}
script.runInThisContext()(require);
`;

/** Brings dist/ and the bundle up to date, unless nothing has changed since they were made. */
export async function buildAndBundle(): Promise<void> {
  const stamp = join(BUNDLE, 'inputs');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digestOf(inputs())) return;
  const sources = digestOf(sourceFiles());
  await build();
  await bundle();
  // A source that was saved during the build may not be in it.
  if (sources === digestOf(sourceFiles())) writeFileSync(stamp, digestOf(inputs()));
}

function sourceFiles(): string[] {
  return filesUnder(join(ROOT, 'src'), '.ts');
}

function inputs(): string[] {
  const settings = ['package.json', 'package-lock.json', 'tsconfig.json'].map((name) =>
    join(ROOT, name),
  );
  return [
    ...sourceFiles(),
    ...filesUnder(DIST, '.js'),
    ...settings,
    fileURLToPath(import.meta.url),
  ];
}

function filesUnder(directory: string, ending: string): string[] {
  if (!existsSync(directory)) return [];
  const names = readdirSync(directory, { recursive: true, encoding: 'utf8' });
  return names.filter((name) => name.endsWith(ending)).map((name) => join(directory, name));
}

function digestOf(files: readonly string[]): string {
  const hash = createHash('sha256');
  for (const file of files) hash.update(file).update(readFileSync(file));
  return hash.digest('hex');
}

async function bundle(): Promise<void> {
  const { outputFiles } = await esbuild.build({
    entryPoints: ENTRY_POINTS.map((name) => join(DIST, name)),
    absWorkingDir: ROOT,
    outdir: join(BUNDLE, 'dist'),
    write: false,
    bundle: true,
    platform: 'node',
    format: 'esm',
    legalComments: 'none',
    external: ['pg-native'],
    plugins: [AS_SCRIPT],
  });
  rmSync(BUNDLE, { recursive: true, force: true });
  for (const { path, text } of outputFiles) {
    mkdirSync(dirname(path), { recursive: true });
    const body = text.replace(/^#!.*/, '');
    writeFileSync(`${path}.bundle`, `(async function (require) {'use strict';${body}\n})`);
    writeFileSync(path, LAUNCHER);
  }
  writeFileSync(join(BUNDLE, 'dist/package.json'), '{ "type": "commonjs" }');
  copyFileSync(join(ROOT, 'package.json'), join(BUNDLE, 'package.json'));
}
