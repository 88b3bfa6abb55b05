import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { expect, test } from 'vitest';
import { OUTLINE, type Outline } from '../../src/config/outline.js';
import { ROOT } from '../support/index.js';
import { jsonSchema, reference } from './reference.js';

const MARK = '<!-- Generated from src/config/schema by `npm run generate`. -->';

async function expectCurrent(name: string, text: string) {
  const filepath = join(ROOT, name);
  const formatted = await format(text, { ...(await resolveConfig(filepath)), filepath });
  await expect(formatted, 'stale; run `npm run generate`').toMatchFileSnapshot(filepath);
}

test('the reference is current', async () => {
  const [manual] = readFileSync(join(ROOT, 'docs/reference/configuration.md'), 'utf8').split(MARK);
  await expectCurrent('docs/reference/configuration.md', `${manual}${MARK}\n\n${reference()}`);
});

test('the JSON Schema is current', async () => {
  await expectCurrent('config/scrampool.schema.json', JSON.stringify(jsonSchema()));
});

test('every key has a description', () => {
  const undescribed = (outline: Outline): string[] => {
    if (outline.kind !== 'section')
      return outline.kind === 'value' ? [] : undescribed(outline.each);
    return [...outline.keys].flatMap(([name, child]) =>
      child.description ? undescribed(child) : [name],
    );
  };
  expect(undescribed(OUTLINE)).toEqual([]);
});
