import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const SLOW_FILE =
  /\/(faults|differential|simulation)\/|\/(crowds|fresh-clone|package|docker|bench)\.test/;

/** Vitest starts with the largest files. These are small and slow, and would end a run alone. */
class SlowFilesFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification): number => (SLOW_FILE.test(moduleId) ? 0 : 1);
    return (await super.sort(files)).toSorted((one, other) => rank(one) - rank(other));
  }
}

const shared = {
  globalSetup: 'test/support/setup/global.ts',
  setupFiles: 'test/support/setup/file.ts',
  testTimeout: 60_000 * Math.max(1, Number(process.env.FUZZ_RUNS ?? 1)),
  hookTimeout: 120_000,
  expect: { poll: { timeout: 30_000 } },
};

export default defineConfig({
  test: {
    // Tests spend much of their time waiting, so three files at once suit even two cores.
    maxWorkers: Number(process.env.TEST_WORKERS ?? 3),
    sequence: { sequencer: SlowFilesFirst },
    projects: [
      {
        test: {
          ...shared,
          name: 'default',
          include: ['test/**/*.test.ts'],
          exclude: ['test/external/**'],
        },
      },
      { test: { ...shared, name: 'external', include: ['test/external/**/*.test.ts'] } },
      { test: { ...shared, name: 'soak', include: ['test/faults/soak.ts'] } },
    ],
  },
});
