import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { formatProblem } from '../../src/config/error.js';
import { PER_DATABASE_SETTINGS, SHARED_SETTINGS } from '../../src/config/pgbouncer-names.js';
import { validate } from '../../src/config/validate.js';
import { readKeys } from '../../src/config/yaml.js';
import { ROOT } from '../support/index.js';

const DOCS = readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);
const PAGES = ['README.md', 'CONTRIBUTING.md', 'CHANGELOG.md', ...DOCS];
const FENCED = /^```(\w*)\n([^]*?)^```$/gm;

const textOf = (page: string) => readFileSync(resolve(ROOT, page), 'utf8');
const proseOf = (page: string) => textOf(page).replace(FENCED, '');

function linksOf(page: string) {
  const links = proseOf(page)
    .replace(/`[^`\n]*`/g, '')
    .matchAll(/\]\(([^)\s]+)\)/g);
  return [...links].map(([, target]) => target!).filter((target) => !/^https?:/.test(target));
}

/** As GitHub makes them from the headings. */
function anchorsOf(page: string) {
  return [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

function isBroken(page: string, link: string) {
  const [path, anchor] = link.split('#');
  const target = path ? resolve(ROOT, dirname(page), path) : resolve(ROOT, page);
  return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
}

/** An example may leave out `databases`, and name any variable and file. */
function problemsOf(example: string) {
  const variables = [...example.matchAll(/\$\{(\w+)/g)].map(([, name]) => [name, 'value']);
  const read = readKeys(example, 'example', Object.fromEntries(variables));
  const keys = { databases: {}, ...(read.keys as object) };
  // A fragment cannot meet the checks between keys, which may need one from another section.
  const whole = /^databases:/m.test(example);
  const { problems } = validate(keys, read.problems);
  return problems.filter(({ message }) => whole || !/^needs /.test(message)).map(formatProblem);
}

describe.each(PAGES)('%s', (page) => {
  test('its links and anchors resolve', () => {
    expect(linksOf(page).filter((link) => isBroken(page, link))).toEqual([]);
  });

  const examples = [...textOf(page).matchAll(FENCED)].filter(([, kind]) => kind === 'yaml');
  test.each(examples.map(([, , text]) => text!))('YAML example %$ is valid', (example) => {
    expect(problemsOf(example), example).toEqual([]);
  });
});

test('a wrong link, anchor or example would be seen', () => {
  expect(isBroken('README.md', 'docs/absent.md')).toBe(true);
  expect(isBroken('README.md', 'docs/reference/console.md#absent')).toBe(true);
  expect(problemsOf('pool: { sise: 1 }')).toHaveLength(1);
});

test('the README or the page for contributors leads to every page', () => {
  const listed = ['README.md', 'CONTRIBUTING.md'].flatMap(linksOf);
  expect(DOCS.filter((page) => !listed.includes(page))).toEqual([]);
});

test('every page that the source, the examples or the chart names exists', () => {
  const named = ['src', 'tools', 'config', 'deploy']
    .flatMap((folder) => readdirSync(join(ROOT, folder), { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .flatMap((file) => textOf(join(file.parentPath, file.name)).match(/docs\/[\w/-]+\.md/g) ?? []);
  expect(named).toContain('docs/reference/doctor.md');
  expect(named.filter((page) => !DOCS.includes(page))).toEqual([]);
});

test("the migration guide gives our key for each of PgBouncer's names", () => {
  const guide = textOf('docs/reference/migrating-from-pgbouncer.md')
    .replace(/ +/g, ' ')
    .replaceAll('"', '');
  const missing = [...SHARED_SETTINGS, ...PER_DATABASE_SETTINGS].filter(
    ([name, key]) => !guide.includes(`| \`${name}\` | \`${key}\``),
  );
  expect(missing).toEqual([]);
});
