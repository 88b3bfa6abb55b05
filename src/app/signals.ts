import type { DrainMode } from '../admin/service.js';
import type { Logger } from '../base/log.js';
import { Refusal } from '../base/refusal.js';
import type { Supervisor } from './supervisor.js';

type Action = (supervisor: Supervisor, log: Logger) => unknown;

const stop =
  (mode: DrainMode): Action =>
  (supervisor) =>
    supervisor.shutdown.closingClients ? supervisor.shutdown.now() : supervisor.drain(mode);

const ACTIONS = {
  // The reloader has logged why.
  SIGHUP: (supervisor) => supervisor.reload().catch(() => {}),
  SIGTERM: stop('close_idle'),
  SIGINT: stop('close_idle_and_queued'),
  SIGQUIT: (supervisor) => supervisor.shutdown.now(),
  SIGUSR1: async (supervisor, log) => {
    await supervisor.carryOut({ kind: 'pause', database: undefined });
    log.info('paused');
  },
  SIGUSR2: async (supervisor, log) => {
    await supervisor.carryOut({ kind: 'resume', database: undefined });
    log.info('resumed');
  },
} satisfies Record<string, Action>;

/** A worker ignores the same ones: see worker-main.ts. */
const SIGNALS = Object.keys(ACTIONS) as (keyof typeof ACTIONS)[];

/** A signal that comes while the proxy starts is acted on once it has started. */
export function handleSignals(started: Promise<Supervisor>, log: Logger): void {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      log.info({ signal }, 'received a signal');
      started
        .then((supervisor) => ACTIONS[signal](supervisor, log))
        .catch((err: unknown) => {
          log[err instanceof Refusal ? 'warn' : 'error']({ signal, err }, 'a signal had no effect');
        });
    });
  }
}
