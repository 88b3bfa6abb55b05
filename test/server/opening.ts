import type { ServerTls } from '../../src/config/model.js';
import { openBackend, type OpenOptions } from '../../src/server/connect.js';
import { directEndpoint } from '../../src/server/endpoint.js';
import type { ServerFailure } from '../../src/server/failure.js';
import { defer, failure, type Address, type Login } from '../support/index.js';

export type Changes = Partial<Omit<OpenOptions, 'tls'>> & { tls?: Partial<ServerTls> };

export function optionsFor(to: Address, login: Login, changes: Changes = {}): OpenOptions {
  return {
    endpoint: directEndpoint(to.host, to.port),
    user: login.user,
    database: login.database,
    secret: { kind: 'password', password: login.password },
    signal: AbortSignal.timeout(30_000),
    ...changes,
    tls: { mode: 'prefer', channel_binding: 'prefer', min_version: 'TLSv1.2', ...changes.tls },
  };
}

export async function open(...args: Parameters<typeof optionsFor>) {
  const backend = await openBackend(optionsFor(...args));
  defer(() => backend.link.destroy());
  return backend;
}

/** The failure's kind and the operator's note, in one line. */
export async function refusal(...args: Parameters<typeof optionsFor>) {
  const { kind, operatorNote } = (await failure(open(...args))) as unknown as ServerFailure;
  return `${kind}: ${operatorNote}`;
}
