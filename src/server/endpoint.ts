import { formatAddress, type HostAddress } from '../config/address.js';
import type { ServerFailure } from './failure.js';

/** Where to connect. A HostGroup knows each of its own by identity. */
export interface Endpoint extends HostAddress {
  /** `host:port`, which names the host in limits, logs and metrics. */
  readonly label: string;
  /** Tried in order. With none, the name is resolved at connect. */
  readonly addresses: readonly string[];
  readonly keepAliveMs: number;
  /** Is told how each login went. */
  report?(failure: ServerFailure | undefined): void;
}

/** An endpoint that no HostGroup watches. */
export function directEndpoint(host: string, port: number): Endpoint {
  return { host, port, label: formatAddress({ host, port }), addresses: [], keepAliveMs: 0 };
}
