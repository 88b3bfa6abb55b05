import { Averages, type DatabaseStats, SAMPLE_INTERVAL_MS } from '../admin/averages.js';
import type { Order, ShutdownMode } from '../admin/command.js';
import type { Control } from '../admin/execute.js';
import type { DrainMode, Listings, Service } from '../admin/service.js';
import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { Config } from '../config/model.js';
import { certificateExpiries } from '../net/certificates.js';
import type { Phase } from '../observe/http.js';
import { Metrics } from '../observe/metrics.js';
import type { Snapshot } from '../observe/snapshot.js';
import { Reloader } from './reloader.js';
import { Shutdown } from './shutdown.js';

/** What exists once however many workers there are, as the console, signals and HTTP reach it. */
export class Supervisor implements Control {
  readonly shutdown: Shutdown;
  private readonly reloader: Reloader;
  private readonly metrics = new Metrics();
  private readonly averages = new Averages(now());

  constructor(
    config: Config,
    load: () => Config,
    private readonly service: Service & { readonly accepting: boolean },
    log: Logger,
  ) {
    this.reloader = new Reloader(config, load, service, log);
    this.shutdown = new Shutdown(service, log);
    setInterval(() => {
      service.snapshot().then(
        (snapshot) => this.averages.sample(snapshot, now()),
        (err: unknown) => log.warn({ err }, 'could not sample the statistics'),
      );
    }, SAMPLE_INTERVAL_MS).unref();
  }

  get config(): Config {
    return this.reloader.config;
  }

  get phase(): Phase {
    if (this.shutdown.begun) return 'draining';
    return this.service.accepting ? 'ready' : 'starting';
  }

  snapshot(): Promise<Snapshot> {
    return this.service.snapshot();
  }

  list<Kind extends keyof Listings>(kind: Kind): Promise<Listings[Kind][]> {
    return this.service.list(kind);
  }

  carryOut(order: Order): Promise<boolean> {
    return this.service.carryOut(order);
  }

  async stats(): Promise<DatabaseStats[]> {
    return this.averages.stats(await this.snapshot(), now());
  }

  async scrape(): Promise<string> {
    const { config, lastSuccessful, awaitingRestart } = this.reloader;
    const standing = {
      maxClients: config.listen.max_clients,
      lastReloadSuccessful: lastSuccessful,
      restartRequired: awaitingRestart.length > 0,
      certificates: certificateExpiries(config),
    };
    const poolLabels = config.http && config.http.pool_labels;
    return this.metrics.render(await this.snapshot(), standing, poolLabels);
  }

  reload(): Promise<string[]> {
    return this.reloader.reload();
  }

  set(key: string, value: string): Promise<void> {
    return this.reloader.set(key, value);
  }

  shutDown(mode: ShutdownMode): void {
    if (mode === 'now') this.shutdown.now();
    else this.drain(mode === 'wait_for_clients' ? 'leave' : 'close_idle_and_queued');
  }

  drain(mode: DrainMode): void {
    void this.shutdown.drain(mode, this.config.shutdown);
  }
}
