// The real proxy, as `scrampool run` builds it, with links in memory in place of sockets. Clients log
// in and send cancel requests by the protocol, so only `checkAttention` looks inside the proxy.
// The test file replaces `SocketLink` and `openBackend`.

import { Socket } from 'node:net';
import { vi } from 'vitest';
import { ProxyService } from '../../src/app/proxy.js';
import { configFromObject } from '../../src/config/load.js';
import type { Logging } from '../../src/observe/logger.js';
import { PooledClient } from '../../src/relay/client.js';
import { Attention } from '../../src/relay/session.js';
import { openBackend } from '../../src/server/connect.js';
import { ADDRESSES, LINKS_BY_SOCKET, type MemoryLink } from './memory-link.js';
import type { ModelHost } from './model-host.js';

export const DATABASE = 'app';

/** `pool` holds keys of the configuration's section of that name. */
export function startSimulatedProxy(host: ModelHost, pool: object, logging: Logging) {
  vi.mocked(openBackend).mockImplementation(() => Promise.resolve(host.open()));
  const config = configFromObject({
    databases: { [DATABASE]: { host: ADDRESSES.address, force_user: 'app', password: 'unused' } },
    auth: { method: 'trust' },
    pool: { max_prepared_statements: 2, wait_notify: 0, ...pool },
    // This limit runs on the real clock.
    timeouts: { cancel_wait: 0 },
  });
  const execute = () => Promise.reject(new Error('the simulation has no console'));
  return new ProxyService({ config, logging, execute });
}

export function accept(proxy: ProxyService, link: MemoryLink) {
  const socket = new Socket();
  LINKS_BY_SOCKET.set(socket, link);
  proxy.acceptor.accept(socket);
}

/** The ordinary path trusts a client's attention word, so the word must have every bit that is due. */
export function checkAttention(proxy: ProxyService) {
  for (const client of proxy.registry) {
    if (!(client instanceof PooledClient)) continue;
    const { attention, lastingAttention, changes } = client.session;
    const missing = attention & Attention.Transaction ? 0 : lastingAttention & ~attention;
    if (missing !== 0) throw new Error(`client ${client.id} lacks the attention bits ${missing}`);
    if (attention === 0 && changes.flags !== 0) {
      throw new Error(
        `client ${client.id} has the pending changes ${changes.flags} and no attention`,
      );
    }
  }
}
