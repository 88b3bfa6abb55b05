// `NotifyListener` keeps a connection that listens on `auth.cache.notify_channel`.

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { Logger } from '../../../base/log.js';
import { closeDriver } from '../../../server/driver.js';
import {
  type LookupConnection,
  type LookupTarget,
  openLookupConnection,
  queryFailure,
} from './connections.js';

const RECONNECT_MS = 500;
const REFUSED_RECONNECT_MS = 5000;
/** A connection that has not answered one heartbeat by the next is taken to be dead. */
const HEARTBEAT_MS = 5000;
const CONNECT_TIMEOUT_MS = 15_000;

export interface NotifyHandlers {
  /** No role means all. */
  notified(role: string | undefined): void;
  /** Whatever was sent before now may have been missed. */
  listening(): void;
}

/** Listens on `auth.cache.notify_channel` in one server's lookup database, until closed. */
export class NotifyListener {
  private readonly closing = new AbortController();
  private attempt = new AbortController();

  constructor(
    private readonly target: LookupTarget,
    private readonly channel: string,
    private readonly handlers: NotifyHandlers,
    private readonly log: Logger,
  ) {
    void this.run();
  }

  close(): void {
    this.closing.abort();
    this.attempt.abort();
  }

  private async run(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      const failure = await this.listenOnce().catch(queryFailure);
      if (signal.aborted) return;
      this.log.warn(
        { cause: failure?.operatorNote ?? 'the connection ended' },
        'not listening on auth.cache.notify_channel; changes take effect after auth.cache.ttl',
      );
      const pause = failure?.kind === 'refused' ? REFUSED_RECONNECT_MS : RECONNECT_MS;
      await sleep(pause, undefined, { signal }).catch(() => undefined);
    }
  }

  private async listenOnce(): Promise<undefined> {
    const attempt = (this.attempt = new AbortController());
    const timer = setTimeout(() => attempt.abort(), CONNECT_TIMEOUT_MS);
    const connection = await openLookupConnection(
      this.target,
      { application_name: 'scrampool notify listener' },
      attempt.signal,
    ).finally(() => clearTimeout(timer));

    const { client } = connection;
    const stopWatching = this.watch(connection, () => attempt.abort());
    attempt.signal.addEventListener('abort', () => closeDriver(client));
    client.on('end', () => attempt.abort());
    client.on('notification', ({ payload }) => this.handlers.notified(payload || undefined));
    try {
      attempt.signal.throwIfAborted();
      await client.query(`LISTEN ${pg.escapeIdentifier(this.channel)}`);
      this.handlers.listening();
      this.log.info({ host: connection.endpoint.label }, 'listening for credential changes');
      if (!attempt.signal.aborted) await once(attempt.signal, 'abort');
    } finally {
      stopWatching();
      attempt.abort();
      closeDriver(client);
    }
  }

  private watch({ client, endpoint }: LookupConnection, lost: () => void): () => void {
    const group = this.target.group();
    const unsubscribe = group.onChange(() => group.isCurrent(endpoint) || lost());
    let answered = true;
    const heartbeat = setInterval(() => {
      if (!answered) return lost();
      answered = false;
      client.query('SELECT 1').then(() => (answered = true), lost);
    }, HEARTBEAT_MS);
    return () => {
      unsubscribe();
      clearInterval(heartbeat);
    };
  }
}
