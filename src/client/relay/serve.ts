import { asRefusal } from '../../base/refusal.js';
import type { Login } from '../login/login.js';
import type { Membership } from '../pools/membership.js';
import type { ClientRegistry } from '../registry.js';
import { ReplicationSession } from './replication.js';
import { ClientSession } from './session.js';

export interface RelayServices {
  readonly registry: ClientRegistry;
  /** Closes the idle servers that would block a statement which needs this database to itself. */
  readonly closeIdleServers: (membership: Membership, dbname: string) => Promise<void>;
}

/** Takes over a client that has proven who it is, finishes its login, and relays until it leaves. */
export function serveClient(login: Login, membership: Membership, services: RelayServices): void {
  const Session = login.replication === 'none' ? ClientSession : ReplicationSession;
  const session = new Session(login, membership, services);
  session.start(login).catch((error: unknown) => session.terminate(asRefusal(error)));
}
