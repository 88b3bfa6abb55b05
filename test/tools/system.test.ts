import { existsSync, realpathSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { findPostgres } from '../../tools/postgres/find.js';
import { isListening, postgres, ROOT, start, tempDir, waitFor } from '../support/index.js';

afterEach(() => vi.unstubAllEnvs());

/** Starts a script in a process of its own, and waits until it has printed a line. */
async function startScript(script: string, ...args: string[]) {
  const flags = ['--import', 'tsx', '--input-type=module', '-e', script, ...args];
  const program = start(process.execPath, flags, { cwd: ROOT });
  await program.until(() => program.stdout.endsWith('\n'));
  return program;
}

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
  const owner = await startScript(script, postgres.details.bindir);
  const [port, directory] = owner.stdout.trim().split(' ');
  expect(await isListening(Number(port))).toBe(true);
  await owner.stop('SIGKILL');
  await waitFor(() => !existsSync(directory!));
  expect(await isListening(Number(port))).toBe(false);
});

test('a free port goes to no other process, even while nothing listens on it', async () => {
  // By chance alone, the two would share about eleven.
  const script = `
    import { freePort } from './tools/system/ports.ts';
    console.log(...(await Promise.all(Array.from({ length: 500 }, freePort))));
    process.stdin.resume();`;
  const owners = [await startScript(script), await startScript(script)];
  const ports = owners.flatMap(({ stdout }) => stdout.trim().split(' '));
  expect(new Set(ports).size).toBe(1000);
  for (const owner of owners) {
    owner.child.stdin.end();
    expect(await owner.exited).toMatchObject({ code: 0 });
  }
});
