import { z } from 'zod';
import { OUTLINE, type Outline } from '../../src/config/outline.js';
import { configSchema } from '../../src/config/schema/root.js';

/** Sections that repeat another are linked to, not listed again. */
const REPEATS: [RegExp, string][] = [
  [/^(databases|users)\.NAME\.pool$/, 'pool'],
  [/^(databases|users)\.NAME\.timeouts$/, 'timeouts'],
  [/\.auth_query$/, 'auth'],
  [/^(clusters\.NAME|auth\.query)\.tls$/, 'databases'],
];

function defaultOf({ default: value, required }: Outline) {
  if (required) return 'required';
  return value === undefined || typeof value === 'object' || value === '' ? '' : `\`${value}\``;
}

function rows(outline: Outline, key: string[]): string[] {
  const name = key.slice(key[1] === 'NAME' ? 2 : Math.min(1, key.length - 1)).join('.');
  const row = (type: string, fallback = '') =>
    `| \`${name}\` | ${type} | ${fallback} | ${outline.description} |`;
  if (outline.kind === 'value') return [row(outline.type, defaultOf(outline))];
  if (outline.kind === 'entries') {
    if (outline.each.kind === 'value') return [row(`map of ${outline.each.type}`)];
    return rows(outline.each, [...key, 'NAME']);
  }
  const original = REPEATS.find(([pattern]) => pattern.test(key.join('.')))?.[1];
  if (original) return [row(`section, as in [${original}](#${original})`)];
  const children = [...outline.keys].flatMap(([child, each]) => rows(each, [...key, child]));
  return key.length === 1 || key.at(-1) === 'NAME' ? children : [row('section'), ...children];
}

export function reference() {
  const sections = OUTLINE.kind === 'section' ? [...OUTLINE.keys] : [];
  const tables = sections.map(([name, outline]) => [
    `### ${name}\n`,
    outline.kind === 'value' ? '' : `${outline.description}\n`,
    '| key | type | default | meaning |\n| --- | --- | --- | --- |',
    ...rows(outline, [name]),
    '',
  ]);
  return tables.flat().join('\n');
}

export function jsonSchema() {
  const schema = z.toJSONSchema(configSchema, {
    io: 'input',
    target: 'draft-7',
    reused: 'ref',
    override({ zodSchema, jsonSchema: json }) {
      // The loader reads null as "not set", which zod never gets to see.
      if (zodSchema instanceof z.ZodObject) {
        for (const [name, property] of Object.entries(json.properties ?? {})) {
          if (json.required?.includes(name) || typeof property !== 'object') continue;
          const { description, default: fallback, ...rest } = property;
          json.properties![name] = {
            description,
            default: fallback,
            anyOf: [rest, { type: 'null' }],
          };
        }
      }
    },
  });
  return { ...schema, title: 'scrampool configuration', patternProperties: { '^x-': {} } };
}
