import { type Fault, repeatedly } from './fault.js';
import { LIMITS } from './stage.js';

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
    strike({ stage, dice }) {
      const stop = repeatedly(200, () => stage.reload(dice.pick(CHANGES)));
      return async () => {
        await stop();
        // One that meets a dying worker may fail.
        await stage.expect('a reload to succeed', async () => {
          await stage.reload(USUAL);
          return stage.proxy.metric('scrampool_config_last_reload_successful');
        });
      };
    },
  },
  {
    name: 'a worker is killed',
    kind: 'disruptive',
    suits: ({ workers }) => workers > 1,
    async strike({ stage }) {
      const { workerPids } = stage;
      process.kill(workerPids.get(DOOMED_WORKER)!, 'SIGKILL');
      workerPids.delete(DOOMED_WORKER);
      return () => stage.expect('a new worker', () => workerPids.has(DOOMED_WORKER));
    },
  },
];
