import { spawnSync } from 'node:child_process';
import { expect, test, vi } from 'vitest';

vi.mock('node:child_process', () => ({ spawnSync: vi.fn() }));

/** Runs `ensurePostgres` on an imagined machine without PostgreSQL, and notes what it would run. */
async function imagine(machine: { root: boolean; programs: string[]; failing?: string }) {
  const commands: string[] = [];
  vi.resetModules();
  vi.doMock('../../tools/system/scratch.js', () => ({ isRoot: () => machine.root }));
  vi.doMock('../../tools/system/paths.js', () => ({
    which: (name: string) => machine.programs.find((program) => program === name),
  }));
  vi.doMock('../../tools/postgres/find.js', () => ({
    CONDA_PREFIX: '/prefix',
    findPostgres: () => (commands.at(-1)?.endsWith(' postgresql') ? '/installed' : undefined),
  }));
  vi.spyOn(console, 'error').mockImplementation(() => {});
  vi.mocked(spawnSync).mockImplementation((program, args) => {
    commands.push([program, ...(args as string[])].join(' '));
    return { status: program === machine.failing ? 1 : 0 } as never;
  });
  return { commands, ...(await import('../../tools/postgres/install.js')) };
}

test("root installs Debian's package", async () => {
  const { commands, ensurePostgres } = await imagine({
    root: true,
    programs: ['apt-get', 'conda'],
  });
  expect(ensurePostgres()).toBe('/installed');
  expect(commands.at(-1)).toMatch(/^apt-get install .* postgresql$/);
});

test.each([{ root: false }, { root: true, failing: 'apt-get' }])(
  'conda-forge serves where apt-get cannot: %j',
  async (machine) => {
    const { commands, ensurePostgres } = await imagine({
      ...machine,
      programs: ['apt-get', 'conda'],
    });
    expect(ensurePostgres()).toBe('/installed');
    expect(commands.at(-1)).toMatch(/^conda create .* -c conda-forge postgresql$/);
  },
);

test('with no way to install, the error holds the line that does', async () => {
  const { commands, ensurePostgres } = await imagine({ root: false, programs: ['apt-get'] });
  expect(ensurePostgres).toThrow('sudo apt-get install postgresql');
  expect(commands).toEqual([]);
});
