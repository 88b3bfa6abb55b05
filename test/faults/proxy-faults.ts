import { type Fault, repeatedly } from './fault.js';
import { LIMITS } from './testbed.js';

/** The other worker lives throughout, so that a soak can show what it leaks. */
export const DOOMED_WORKER = 1;

const USUAL = { pool: { size: LIMITS.perRole, max_prepared_statements: null }, timeouts: null };
const CHANGES = [
  { pool: { size: 1 } },
  { pool: { size: LIMITS.perRole - 1, max_prepared_statements: 1 } },
  { timeouts: { server_lifetime: '100ms' } },
  { pool: { size: 'broken' } },
  USUAL,
];

export const PROXY_FAULTS: readonly Fault[] = [
  {
    name: 'the file is reloaded',
    kind: 'harmless',
    strike({ testbed, random }) {
      const stop = repeatedly(200, () => testbed.reload(random.pick(CHANGES)));
      return async () => {
        await stop();
        // One that meets a dying worker may fail.
        await testbed.expect('a reload to succeed', async () => {
          await testbed.reload(USUAL);
          return testbed.proxy.metric('scrampool_config_last_reload_successful');
        });
      };
    },
  },
  {
    name: 'a worker is killed',
    kind: 'disruptive',
    suits: ({ workers }) => workers > 1,
    async strike({ testbed }) {
      const { workerPids } = testbed;
      process.kill(workerPids.get(DOOMED_WORKER)!, 'SIGKILL');
      workerPids.delete(DOOMED_WORKER);
      return () => testbed.expect('a new worker', () => workerPids.has(DOOMED_WORKER));
    },
  },
];
