import { OUTLINE, type Outline } from '../../src/config/outline.js';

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

/** Each kind of value, and each section that is repeated, is defined once. */
export function jsonSchema() {
  const definitions: Record<string, object> = {};
  const names = new Map<string, string>();
  const define = (name: string, json: object) => {
    const text = JSON.stringify(json);
    if (!names.has(text)) definitions[names.set(text, name).get(text)!] = json;
    return { $ref: `#/definitions/${names.get(text)}` };
  };
  const formOf = (outline: Outline, key: string[]): object => {
    if (outline.kind === 'value') return outline.json;
    if (outline.kind === 'entries') {
      return { type: 'object', additionalProperties: formOf(outline.each, key) };
    }
    const keys = [...outline.keys];
    const required = keys.filter(([, child]) => child.required).map(([name]) => name);
    const properties = keys.map(([name, child]) => [name, propertyOf(child, [...key, name])]);
    return {
      type: 'object',
      properties: Object.fromEntries(properties),
      ...(required.length > 0 && { required }),
      additionalProperties: false,
    };
  };
  const propertyOf = (outline: Outline, key: string[]) => {
    const name = key.join('.');
    return {
      description: outline.description,
      default: outline.kind === 'value' ? outline.default : undefined,
      anyOf: [
        define(name, formOf(outline, key)),
        ...(name === 'http' ? [{ enum: [false, 'no', 'off'] }] : []),
        ...(outline.required ? [] : [{ type: 'null' }]),
      ],
    };
  };
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'scrampool configuration',
    ...formOf(OUTLINE, []),
    patternProperties: { '^x-': {} },
    definitions,
  };
}
