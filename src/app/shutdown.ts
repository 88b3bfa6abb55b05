import { setTimeout as sleep } from 'node:timers/promises';
import type { DrainMode, Service } from '../admin/service.js';
import type { Logger } from '../base/log.js';
import type { Config } from '../config/model.js';

/** How long clients get to hear why they are closed, and servers to roll back. */
const CLOSE_LIMIT_MS = 2000;

/** The way from the first request to stop to the moment when the process may exit. */
export class Shutdown {
  begun = false;
  /** Whether a drain that closes clients, and has a time limit, is under way. */
  closingClients = false;
  readonly finished: Promise<void>;
  private finish!: () => void;

  constructor(
    private readonly service: Service,
    private readonly log: Logger,
  ) {
    this.finished = new Promise<void>((resolve) => (this.finish = resolve)).then(() =>
      Promise.race([service.close(), sleep(CLOSE_LIMIT_MS)]),
    );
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
      await this.service.drain(mode);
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
