import type { ResolvedDatabase, ServerTls } from '../../config/model.js';
import type { Backend } from '../../server/backend.js';
import type { Endpoint } from '../../server/endpoint.js';

/** What another process needs to cancel a backend's work and to see it exit. */
export interface BackendTrace {
  readonly database: string;
  readonly endpoint: Omit<Endpoint, 'report'>;
  readonly tls: ServerTls;
  readonly encrypted: boolean;
  readonly processId: number;
  readonly cancelKey: Buffer;
}

export function traceOf(
  { addresses, processId, cancelKey }: Backend,
  { host, port, label, keepAliveMs }: Endpoint,
  { name, tls }: ResolvedDatabase,
): BackendTrace {
  const reached = addresses.address === 'unix' ? [] : [addresses.address];
  return {
    database: name,
    endpoint: { host, port, label, keepAliveMs, addresses: reached },
    tls,
    encrypted: addresses.tls !== undefined,
    processId,
    cancelKey,
  };
}
