import { expect, test } from 'vitest';
import { loadMockSecret, mockFor, type ShapeCount } from '../../src/auth/mock.js';
import { tempDir } from '../support/index.js';

const SECRET = Buffer.from('a secret of enough length');
const NAMES = Array.from({ length: 1000 }, (_, index) => `name ${index}`);
const common = { iterations: 4096, saltBytes: 16, roles: 90 };
const rare = { iterations: 119_680, saltBytes: 24, roles: 10 };

const rareNames = (census: ShapeCount[]) =>
  NAMES.filter((name) => mockFor(name, SECRET, census).iterations === rare.iterations);

test('unknown names take a rare shape about as often as real roles do', () => {
  const names = rareNames([common, rare]);
  expect(names.length).toBeGreaterThan(60);
  expect(names.length).toBeLessThan(140);
  expect(rareNames([rare, common])).toEqual(names);
});

test('one more role moves few names to another shape', () => {
  const before = rareNames([common, rare]);
  const after = rareNames([common, { ...rare, roles: 11 }]);
  expect(after).toEqual(expect.arrayContaining(before));
  expect(after.length - before.length).toBeLessThan(30);
});

test('the secret file is the same with any line ending, and must not be short', () => {
  const dir = tempDir();
  expect(loadMockSecret(dir.write('windows', `\ufeff${SECRET}\r\n`))).toEqual(SECRET);
  expect(() => loadMockSecret(dir.write('short', 'short\n'))).toThrow('at least 16');
});
