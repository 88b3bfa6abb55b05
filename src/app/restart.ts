import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/model.js';
import { valueAt } from '../config/tree.js';

const LISTENER_KEYS = ['host', 'port', 'backlog', 'unix_socket_dir', 'unix_socket_mode'] as const;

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
