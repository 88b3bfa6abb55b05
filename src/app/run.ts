// `scrampool run`. `runProxy` opens the log, starts HTTP and the service, maps signals to actions,
// and resolves after the shutdown. The service is a `ProxyService` (proxy.ts), or with several
// workers their parent (cluster/workers.ts).

import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { execute } from '../admin/execute.js';
import type { Service, DrainMode } from '../admin/service.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { VERSION } from '../base/version.js';
import type { Config } from '../config/model.js';
import { isShared } from '../net/listener.js';
import { reusesPort, takeInheritedSockets } from '../net/shared-sockets.js';
import { watchDescriptors } from '../observe/process.js';
import { serveHttp, type HttpService, type Monitored } from '../observe/http.js';
import { Logging } from '../observe/logger.js';
import { logWarnings } from './files.js';
import type { ProxyOptions, ProxyService } from './proxy.js';
import type { LoadAgain } from './reloader.js';
import { workerCount } from './sizing.js';
import { Supervisor } from './supervisor.js';

/** Logs uncaught errors and Node's warnings. */
export function reportCrashes(logging: Logging): void {
  // A rejection has ended one task and left the others as they were.
  process.on('unhandledRejection', (err) => logging.log.error({ err }, 'internal error'));
  // Node's own printer would write plain text, with no bound, between the lines of JSON.
  process.removeAllListeners('warning').on('warning', (err) => {
    if (!err.name.endsWith('Warning')) logging.log.error({ err }, 'internal error');
    else logging.log.warn({ reason: `${err.name}: ${err.message}` }, 'Node gave a warning');
  });
  // An exception may have left any state half changed, and going on could mix up clients' data.
  process.on('uncaughtException', (err) => {
    logging.log.fatal({ err }, 'internal error, exiting');
    process.exit(1);
  });
}

/** Runs the proxy, and resolves when it has shut down. `load` is called for each reload. */
export async function runProxy(config: Config, load: LoadAgain): Promise<void> {
  const logging = await Logging.open(config.log);
  reportCrashes(logging);
  watchDescriptors(logging.log);
  logWarnings(config, logging.log);
  const started = start(config, load, logging);
  handleSignals(started, logging.log);
  try {
    const { shutdown } = await started;
    await shutdown.finished;
    logging.log.info('scrampool has stopped');
  } finally {
    await logging.flush();
  }
}

async function start(config: Config, load: LoadAgain, logging: Logging): Promise<Supervisor> {
  const { log } = logging;
  const inherited = takeInheritedSockets(config.http ? config.http.port : undefined);
  const sharesHttp = isShared(config.listen, inherited.http);
  let running: Supervisor | undefined = undefined;
  const startHttp = async (): Promise<HttpService | false> =>
    config.http &&
    serveHttp(
      {
        ...config.http,
        reusePort: reusesPort(config.listen),
        inherited: inherited.http,
        balancers: () => (running?.config ?? config).listen.proxy_protocol?.trusted ?? [],
      },
      () => running && (sharesHttp ? besideSuccessor(running) : running),
      log,
    );
  // HTTP starts first, so that probes are answered while the workers start. On a shared port it
  // starts last, because the predecessor is still ready.
  let http = !sharesHttp && (await startHttp());
  const service = await createService({
    config,
    logging,
    execute: (command, caller) => execute(supervisor, log, command, caller),
  });
  const supervisor: Supervisor = new Supervisor(config, load, service, log);
  const listen = await service.listen(inherited.clients);
  running = supervisor;
  if (sharesHttp && (http = await startHttp())) supervisor.shutdown.onRelease(http.release);
  log.info({ version: VERSION, listen, http: http && http.address }, 'scrampool is ready');
  notifyReady(log);
  return supervisor;
}

/** On a shared port, only `shutdown.delay` asks that a balancer be told of a drain. */
function besideSuccessor(supervisor: Supervisor): ReturnType<Monitored> {
  const { phase, config } = supervisor;
  if (phase !== 'draining' || config.shutdown.delay > 0) return supervisor;
  return { phase: 'ready', report: (kind) => supervisor.report(kind) };
}

/** One process that serves the clients itself, or the parent of several. Each loads only its own code. */
async function createService(
  options: ProxyOptions,
): Promise<Service & Pick<ProxyService, 'listen' | 'accepting' | 'lockedOut'>> {
  const count = workerCount(options.config);
  if (count === 1) {
    const { ProxyService } = await import('./proxy.js');
    return new ProxyService(options);
  }
  const entry = fileURLToPath(new URL('worker-main.js', import.meta.url));
  return (await import('../cluster/workers.js')).Workers.create(options, count, entry);
}

type Action = (supervisor: Supervisor, log: Logger) => unknown;

const stop =
  (mode: DrainMode): Action =>
  (supervisor) =>
    supervisor.shutdown.closingClients ? supervisor.shutdown.now() : supervisor.drain(mode);

const ACTIONS = {
  // The reloader has logged why a reload failed.
  SIGHUP: (supervisor) => supervisor.reload().catch(() => {}),
  SIGTERM: stop('close_idle'),
  SIGINT: stop('wait_for_servers'),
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

/** A worker ignores these signals: see worker-main.ts. */
const SIGNALS = Object.keys(ACTIONS) as (keyof typeof ACTIONS)[];

/** A signal that comes while the proxy starts is acted on once it has started. */
function handleSignals(started: Promise<Supervisor>, log: Logger): void {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      log.info({ signal }, 'received a signal');
      started
        .then((supervisor) => ACTIONS[signal](supervisor, log))
        .catch((err: unknown) => {
          log[err instanceof PgError ? 'warn' : 'error']({ signal, err }, 'a signal had no effect');
        });
    });
  }
}

/**
 * For a unit with `Type=notify`. Node has no unix datagram sockets, so systemd's own program sends
 * the message, which takes `NotifyAccess=all`.
 */
function notifyReady(log: Logger): void {
  if (!process.env.NOTIFY_SOCKET) return;
  execFile('systemd-notify', ['--ready'], (err) => {
    if (err) log.error({ err }, 'could not tell systemd that scrampool is ready');
  });
}
