// `listen` binds the configured addresses and the unix socket, or takes inherited sockets, and
// passes on each connection that it accepts.

import { once } from 'node:events';
import { lstatSync, rmSync } from 'node:fs';
import { chmod, lstat, rename, rm } from 'node:fs/promises';
import {
  connect,
  createServer,
  isIPv4,
  isIPv6,
  type AddressInfo,
  type Server,
  type Socket,
} from 'node:net';
import { dirname, join } from 'node:path';
import { codeOf, messageOf, systemReason } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { formatAddress } from '../config/address.js';
import type { ListenConfig } from '../config/model.js';
import { socketPath } from './addresses.js';
import { resolveName } from './dns-cache.js';
import { reusesPort, stopAccepting, type BindOptions } from './shared-sockets.js';
import { tuneSocket } from './sockets.js';

export type ListenSettings = Pick<
  ListenConfig,
  | 'host'
  | 'port'
  | 'backlog'
  | 'reuse_port'
  | 'unix_socket_dir'
  | 'unix_socket_mode'
  | 'tcp_keepalive'
>;

export interface Listener {
  /** For a unix socket, `address` is its path. */
  readonly addresses: readonly { readonly address: string; readonly port: number }[];
  /** Takes up `tcp_keepalive` for new connections. The other keys need a restart. */
  reconfigure(settings: ListenSettings): void;
  /** A successor can accept on the same addresses while this process drains. */
  readonly shared: boolean;
  /** Like `close`, but loses no connection that is waiting to be accepted. */
  release(): Promise<void>;
  /** Stops accepting. Accepted connections stay. */
  close(): void;
}

/** The size of `sun_path`, less its terminator. libuv cuts a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;
const NO_SUCH_FAMILY = new Set(['EAFNOSUPPORT', 'EADDRNOTAVAIL', 'EPROTONOSUPPORT']);

export function isShared(settings: ListenSettings, inherited: readonly number[]): boolean {
  return inherited.length > 0 || reusesPort(settings);
}

/**
 * Listens on every address or on none. `inherited` descriptors replace the configured addresses.
 * Sockets arrive paused, so they can go to another process.
 */
export async function listen(
  settings: ListenSettings,
  onSocket: (socket: Socket) => void,
  log: Logger,
  inherited: readonly number[] = [],
): Promise<Listener> {
  const servers: Server[] = [];
  const addresses: { address: string; port: number }[] = [];
  let { port, tcp_keepalive: keepAliveMs } = settings;
  const reusePort = reusesPort(settings);
  let removeSocketFile: (() => void) | undefined;
  let released: Promise<void> | undefined;
  const takeServers = (): Server[] => {
    removeSocketFile?.();
    removeSocketFile = undefined;
    return servers.splice(0);
  };
  const close = (): void => takeServers().forEach((server) => server.close());
  const release = (): Promise<void> =>
    (released ??= Promise.all(takeServers().map(stopAccepting)).then(() => {}));

  const accept = (socket: Socket): void => {
    try {
      tuneSocket(socket, keepAliveMs);
      onSocket(socket);
    } catch (err) {
      socket.destroy();
      log.error({ err }, 'could not take on a connection');
    }
  };
  const bind = async (name: string, options: BindOptions): Promise<Server> => {
    const server = createServer({ pauseOnConnect: true }, accept);
    try {
      await once(server.listen(options, settings.backlog), 'listening');
    } catch (cause) {
      const reason = `${systemReason(cause)} (${codeOf(cause)})`;
      throw new Error(`cannot listen on ${name}: ${reason}`, { cause });
    }
    servers.push(server);
    return server.on('error', (err) => log.error({ err }, 'could not accept a connection'));
  };

  try {
    for (const fd of inherited) {
      const name = `descriptor ${fd}`;
      const bound = (await bind(name, { fd })).address() as AddressInfo | null;
      addresses.push({ address: bound?.address ?? name, port: bound?.port ?? port });
    }
    const wanted = await addressesToBind(inherited.length > 0 ? [] : settings.host);
    // Otherwise `::` takes the port on every IPv4 address too.
    const namesIPv4 = [...wanted.keys()].some(isIPv4);
    for (const [host, optional] of wanted) {
      try {
        const server = await bind(formatAddress({ host, port }), {
          host,
          port,
          reusePort,
          ipv6Only: host === '::' && namesIPv4,
        });
        port = (server.address() as AddressInfo).port;
        addresses.push({ address: host, port });
      } catch (error) {
        if (!optional || !NO_SUCH_FAMILY.has(codeOf((error as Error).cause))) throw error;
      }
    }
    if (settings.unix_socket_dir !== undefined && inherited.length === 0) {
      const path = socketPath(settings.unix_socket_dir, port);
      if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
        throw new Error(`cannot listen on ${path}: longer than ${MAX_SOCKET_PATH_BYTES} bytes`);
      }
      await removeStaleSocket(path);
      // A predecessor's socket is replaced in one step. Node removes only the name that it bound.
      const replaces =
        reusePort && (lstatSync(path, { throwIfNoEntry: false })?.isSocket() ?? true);
      const bound = replaces ? join(dirname(path), `.s.${process.pid}`) : path;
      await bind(path, { path: bound });
      await chmod(bound, settings.unix_socket_mode);
      if (replaces) removeSocketFile = await moveSocketFile(bound, path);
      addresses.push({ address: path, port });
    }
  } catch (error) {
    close();
    throw error;
  }
  return {
    addresses,
    shared: isShared(settings, inherited),
    release,
    close,
    reconfigure: (next) => void (keepAliveMs = next.tcp_keepalive),
  };
}

/** Returns what removes the file again, unless a successor's has replaced it by then. */
async function moveSocketFile(from: string, to: string): Promise<() => void> {
  const { ino } = await lstat(from);
  await rename(from, to);
  return () => {
    if (lstatSync(to, { throwIfNoEntry: false })?.ino === ino) rmSync(to, { force: true });
  };
}

/** Removes a socket file that a killed process left behind. One that answers is left alone. */
async function removeStaleSocket(path: string): Promise<void> {
  const stats = await lstat(path).catch(() => undefined);
  if (!stats?.isSocket()) return;
  const socket = connect(path);
  try {
    await once(socket, 'connect');
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') await rm(path, { force: true });
  } finally {
    socket.destroy();
  }
}

/** Each address, and whether it may be missing: IPv6 that only `*` or a name implies. */
async function addressesToBind(hosts: readonly string[]): Promise<Map<string, boolean>> {
  const addresses = new Map<string, boolean>();
  for (const host of hosts.includes('*') ? ['*'] : hosts) {
    const found = host === '*' ? ['0.0.0.0', '::'] : await resolveListenName(host);
    for (const address of found) addresses.set(address, found.length > 1 && isIPv6(address));
  }
  return addresses;
}

async function resolveListenName(host: string): Promise<string[]> {
  try {
    return await resolveName(host);
  } catch (cause) {
    throw new Error(`cannot listen on ${host}: ${messageOf(cause)}`, { cause });
  }
}
