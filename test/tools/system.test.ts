import { existsSync, realpathSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { findPostgres } from '../../tools/postgres/find.js';
import { isListening, postgres, ROOT, start, tempDir, waitFor } from '../support/index.js';

afterEach(() => vi.unstubAllEnvs());

test('PG_BINDIR wins, and is an error if it lacks a program', () => {
  vi.stubEnv('PG_BINDIR', postgres.details.bindir);
  expect(findPostgres()).toBe(realpathSync(postgres.details.bindir));
  vi.stubEnv('PG_BINDIR', tempDir().path);
  expect(findPostgres).toThrow(/PG_BINDIR is .*, which lacks postgres, initdb/);
});

test('a throwaway server and its files go away even if their owner is killed', async () => {
  const script = `
    import { Cluster } from './tools/postgres/cluster.ts';
    const { port, socketDir } = await Cluster.create(process.argv[1]);
    console.log(port, socketDir);`;
  const flags = ['--import', 'tsx', '--input-type=module', '-e', script, postgres.details.bindir];
  const owner = start(process.execPath, flags, { cwd: ROOT });
  await owner.until(() => owner.stdout.endsWith('\n'));
  const [port, directory] = owner.stdout.trim().split(' ');
  expect(await isListening(Number(port))).toBe(true);
  await owner.stop('SIGKILL');
  await waitFor(() => !existsSync(directory!));
  expect(await isListening(Number(port))).toBe(false);
});
