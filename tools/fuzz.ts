import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './system/paths.js';

/** Every test file with a property test. */
function propertyFiles(): string[] {
  return readdirSync(join(ROOT, 'test'), { recursive: true, encoding: 'utf8' })
    .map((name) => join('test', name))
    .filter((file) => file.endsWith('.test.ts'))
    .filter((file) => /\bfuzz\(/.test(readFileSync(join(ROOT, file), 'utf8')));
}

const { FUZZ_RUNS = '50', FUZZ_SEED = String(randomInt(2 ** 31)) } = process.env;
const chosen = process.argv.slice(2);
const files = chosen.length > 0 ? chosen : propertyFiles();

console.error(`To repeat this run: FUZZ_RUNS=${FUZZ_RUNS} FUZZ_SEED=${FUZZ_SEED} npm run fuzz`);
const vitest = spawn(
  process.execPath,
  [join(ROOT, 'node_modules/vitest/vitest.mjs'), 'run', '--project', 'default', ...files],
  { cwd: ROOT, stdio: 'inherit', env: { ...process.env, FUZZ_RUNS, FUZZ_SEED } },
);
await once(vitest, 'exit');
process.exitCode = vitest.exitCode ?? 1;
