import { defineConfig } from 'vitest/config';

const shared = {
  globalSetup: 'test/support/setup/global.ts',
  setupFiles: 'test/support/setup/file.ts',
  testTimeout: 60_000 * Math.max(1, Number(process.env.FUZZ_RUNS ?? 1)),
  hookTimeout: 120_000,
  expect: { poll: { timeout: 30_000 } },
};

export default defineConfig({
  test: {
    // Most tests wait on other processes, so two files at once suit even a small machine.
    maxWorkers: Number(process.env.TEST_WORKERS ?? 2),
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
