// What exists once, however many workers there are. The console, the signals and HTTP reach the
// proxy through `Supervisor`, and `Shutdown` takes it from a request to stop to the exit.

import { setTimeout as sleep } from 'node:timers/promises';
import { Averages, type DatabaseStats, SAMPLE_INTERVAL_MS } from '../admin/averages.js';
import type { Order, ShutdownMode } from '../admin/command.js';
import type { Control } from '../admin/execute.js';
import type { DrainMode, Listings, Service } from '../admin/service.js';
import { now } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import type { Config } from '../config/model.js';
import { certificateExpiries } from '../net/certificates.js';
import { SLOW_LOG_INTERVAL_MS, SlowLog } from '../observe/activity.js';
import type { HttpReport, ServicePhase } from '../observe/http.js';
import { renderMetrics, Scraper } from '../observe/metrics.js';
import type { Snapshot } from '../observe/snapshot.js';
import { renderStatusPage } from '../observe/status-page.js';
import { StatusHistory, statusOf } from '../observe/status.js';
import { type LoadAgain, Reloader } from './reloader.js';

export class Supervisor implements Control {
  readonly shutdown: Shutdown;
  private readonly reloader: Reloader;
  private readonly scraper = new Scraper();
  private readonly history = new StatusHistory(now());
  private readonly averages = new Averages(now());

  constructor(
    config: Config,
    load: LoadAgain,
    private readonly service: Service & {
      readonly accepting: boolean;
      readonly lockedOut: boolean;
    },
    log: Logger,
  ) {
    this.reloader = new Reloader(config, load, service, log);
    this.shutdown = new Shutdown(service, log);
    setInterval(() => {
      this.snapshot().then(
        (snapshot) => this.averages.sample(snapshot, now()),
        (err: unknown) => log.warn({ err }, 'could not sample the statistics'),
      );
    }, SAMPLE_INTERVAL_MS).unref();
    const slowLog = new SlowLog(
      {
        overdue: () => service.list('overdue'),
        activity: () => service.list('activity'),
        holds: async () => (await this.snapshot()).holds,
      },
      log,
    );
    setInterval(() => {
      slowLog
        .poll(now())
        .catch((err: unknown) => log.warn({ err }, 'could not look for long waits'));
    }, SLOW_LOG_INTERVAL_MS).unref();
  }

  get config(): Config {
    return this.reloader.config;
  }

  get phase(): ServicePhase {
    if (this.shutdown.begun) return 'draining';
    if (!this.service.accepting) return 'starting';
    return this.service.lockedOut ? 'lookup refused' : 'ready';
  }

  async snapshot(): Promise<Snapshot> {
    const snapshot = await this.service.snapshot();
    this.history.add(snapshot, now());
    return snapshot;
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

  async report(kind: HttpReport): Promise<string> {
    const { config, lastSuccessful, awaitingRestart } = this.reloader;
    const facts = {
      maxClients: config.listen.max_clients,
      lastReloadSuccessful: lastSuccessful,
      restartRequired: awaitingRestart.length > 0,
      certificates: certificateExpiries(config),
    };
    const poolLabels = config.http && config.http.pool_labels;
    const scrape = this.scraper.scrapeOf(await this.snapshot(), facts, poolLabels);
    if (kind === 'metrics') return renderMetrics(scrape);
    return renderStatusPage(statusOf(scrape, this.phase, this.history));
  }

  reload(): Promise<string[]> {
    return this.reloader.reload();
  }

  set(key: string, value: string): Promise<void> {
    return this.reloader.set(key, value);
  }

  shutDown(mode: ShutdownMode): void {
    if (mode === 'now') this.shutdown.now();
    else this.drain(mode === 'wait_for_clients' ? 'leave' : mode);
  }

  drain(mode: DrainMode): void {
    void this.shutdown.drain(mode, this.config.shutdown);
  }
}

/** How long clients get to hear why they are closed, and servers to roll back. */
const CLOSE_LIMIT_MS = 2000;

/** The way from the first request to stop to the moment when the process may exit. */
export class Shutdown {
  begun = false;
  /** Whether a drain that closes clients, and has a time limit, is under way. */
  closingClients = false;
  readonly finished: Promise<void>;
  /** Leaves further sockets to a successor, when a drain's delay has passed. */
  private release: (() => Promise<void>) | undefined;
  private finish!: () => void;

  constructor(
    private readonly service: Service,
    private readonly log: Logger,
  ) {
    this.finished = new Promise<void>((resolve) => (this.finish = resolve)).then(() =>
      Promise.race([service.close(), sleep(CLOSE_LIMIT_MS)]),
    );
  }

  onRelease(release: () => Promise<void>): void {
    this.release = release;
  }

  now(): void {
    this.begun = true;
    this.log.info('shutting down now');
    this.finish();
  }

  async drain(mode: DrainMode, { delay, timeout }: Config['shutdown']): Promise<void> {
    this.begun = true;
    this.closingClients ||= mode !== 'leave';
    this.log.info({ mode }, 'draining');
    await sleep(delay);
    if (mode !== 'leave' && timeout > 0) setTimeout(() => this.giveUp(), timeout);
    try {
      await Promise.all([this.service.drain(mode), this.release?.()]);
    } catch (err) {
      this.log.error({ err }, 'the drain failed');
    }
    this.finish();
  }

  private giveUp(): void {
    this.log.warn('shutdown.timeout has passed, so open transactions are rolled back');
    this.finish();
  }
}
