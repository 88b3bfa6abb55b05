import { asPgError } from '../base/errors.js';
import type { Login } from '../clients/client.js';
import type { PoolHandle } from '../pools/handle.js';
import type { RelayServices } from './connected-client.js';
import { PooledClient } from './client.js';
import { ReplicationClient } from './replication.js';

export type { RelayServices };

/** Takes over a client that has proven who it is, finishes its login, and relays until it leaves. */
export function serveClient(login: Login, handle: PoolHandle, services: RelayServices): void {
  const client =
    login.replication === 'none'
      ? new PooledClient(login, handle, services)
      : new ReplicationClient(login, handle, services.registry);
  client.start(login).catch((error: unknown) => client.terminate(asPgError(error)));
}
