// Changes of the configuration at run time. `Reloader` applies a reload or a SET to all workers or
// to none, and `loadAside` reads the files without stalling queries.

import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import { Worker } from 'node:worker_threads';
import type { Service } from '../admin/service.js';
import { messageOf, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ListenFlags } from '../config/flags.js';
import type { Config } from '../config/model.js';
import { applySetting } from '../config/settings.js';
import { valueAt } from '../config/tree.js';
import { logWarnings, loadChecked } from './files.js';

const LISTENER_KEYS = [
  'host',
  'port',
  'backlog',
  'reuse_port',
  'unix_socket_dir',
  'unix_socket_mode',
] as const;

/** The keys whose values are built into sockets and processes. */
const RESTART_KEYS: readonly string[] = [
  ...LISTENER_KEYS.map((key) => `listen.${key}`),
  'workers',
  'http.host',
  'http.port',
  'log.format',
];

/** The wanted configuration with the running values of the keys that need a restart, and which differ. */
export function withoutRestart(
  running: Config,
  wanted: Config,
): { config: Config; held: string[] } {
  const listener = Object.fromEntries(LISTENER_KEYS.map((key) => [key, running.listen[key]]));
  const config: Config = {
    ...wanted,
    listen: { ...wanted.listen, ...listener },
    workers: running.workers,
    http: running.http && {
      ...running.http,
      pool_labels: (wanted.http || running.http).pool_labels,
    },
    log: { ...wanted.log, format: running.log.format },
  };
  const held = RESTART_KEYS.filter(
    (key) => !isDeepStrictEqual(valueAt(running, key.split('.')), valueAt(wanted, key.split('.'))),
  );
  return { config, held };
}

export interface Loaded {
  readonly config: Config;
  /** Set if the loading thread has worked the warnings out already. */
  readonly warnings?: string[];
}

export type LoadAgain = (running: Config) => Loaded | Promise<Loaded>;

/** Holds the configuration in force, and changes it all or not at all, one change at a time. */
export class Reloader {
  lastSuccessful = true;
  /** The keys whose values in the file are not in force. */
  awaitingRestart: readonly string[] = [];
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    public config: Config,
    private readonly load: LoadAgain,
    private readonly service: Service,
    private readonly log: Logger,
  ) {}

  /** Resolves to warnings. */
  reload(): Promise<string[]> {
    return this.inTurn(async () => {
      let loaded;
      try {
        loaded = await this.load(this.config);
        const { config, held } = withoutRestart(this.config, loaded.config);
        await this.apply(config);
        this.awaitingRestart = held;
      } catch (error) {
        this.lastSuccessful = false;
        this.log.error({ reason: messageOf(error) }, 'reload failed, so nothing was changed');
        throw new PgError('F0000', `reload failed, so nothing was changed: ${messageOf(error)}`);
      }
      this.lastSuccessful = true;
      logWarnings(this.config, this.log, loaded.warnings);
      const keys = this.awaitingRestart;
      if (keys.length > 0) this.log.warn({ keys }, 'some changed keys need a restart');
      this.log.info('configuration reloaded');
      return keys.map((key) => `${key} has changed, which needs a restart`);
    });
  }

  set(key: string, value: string): Promise<void> {
    return this.inTurn(async () => {
      try {
        await this.apply(applySetting(this.config, key, value));
      } catch (error) {
        throw new PgError('22023', messageOf(error));
      }
    });
  }

  private async apply(config: Config): Promise<void> {
    try {
      await this.service.prepare(config);
    } catch (error) {
      await this.service.abandon();
      throw error;
    }
    await this.service.commit();
    this.config = config;
    this.log.level = config.log.level;
  }

  private inTurn<Outcome>(change: () => Promise<Outcome>): Promise<Outcome> {
    const outcome = this.last.then(change);
    this.last = outcome.catch(() => {});
    return outcome;
  }
}

/** Parsing this much takes less of the event loop than a slice or two. */
const MAX_INLINE_BYTES = 8 << 10;

export interface LoadRequest {
  readonly file: string;
  readonly flags: ListenFlags;
}

/**
 * Reads the configuration for a reload. A parser cannot yield, so long files get a thread of their
 * own. `running` tells which other files are likely to be read.
 */
export async function loadAside(request: LoadRequest, running: Config): Promise<Loaded> {
  const { file, hba_file, ident_file } = running.auth;
  const sizes = await Promise.all([request.file, file, hba_file, ident_file].map(sizeOf));
  if (sizes.reduce((sum, size) => sum + size) <= MAX_INLINE_BYTES)
    return { config: loadChecked(request.file, request.flags) };
  const thread = new Worker(new URL('load-thread.js', import.meta.url), { workerData: request });
  const [loaded] = (await once(thread, 'message')) as [Loaded];
  return loaded;
}

/** The loader says what is wrong with a file that cannot be read. */
async function sizeOf(path: string | undefined): Promise<number> {
  const status = path === undefined ? undefined : await stat(path).catch(() => undefined);
  return status?.size ?? 0;
}
