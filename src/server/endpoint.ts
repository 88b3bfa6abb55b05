// `Endpoint` is one host as a connection sees it: its addresses, and where to report what happens there.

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
  /** Is told which of the server's limits on connections has refused a login. */
  reportFull?(limit: string): void;
  /** Is told that a connection to it was found cut while the host itself answers. */
  reportDeadLink?(): void;
  /** Whether `reportDeadLink` has been called since this instant. */
  lostLinkSince?(instant: number): boolean;
  /** Is told, again and again, while a connection has had no answer for `SUSPECT_AFTER_MS`. */
  suspect?(): void;
}

export const SUSPECT_AFTER_MS = 1000;
/** How long a check waits for a host. It lets a hung primary's successor take over within two seconds. */
export const SILENCE_MS = 1250;

/** For checks of a host or a link. No default of the role may redefine a function, or fail on a standby. */
export const CHECK_PARAMETERS: readonly (readonly [string, string])[] = [
  ['application_name', 'scrampool probe'],
  ['search_path', 'pg_catalog'],
  ['default_transaction_isolation', 'read committed'],
];

/** Waits for the endpoint's answer. If that is slow, its name may have moved. */
export async function awaitAnswer<T>(endpoint: Endpoint, answer: Promise<T>): Promise<T> {
  const timer = setInterval(() => endpoint.suspect?.(), SUSPECT_AFTER_MS).unref();
  try {
    return await answer;
  } finally {
    clearInterval(timer);
  }
}

/** An endpoint that no HostGroup watches. */
export function directEndpoint(host: string, port: number): Endpoint {
  return { host, port, label: formatAddress({ host, port }), addresses: [], keepAliveMs: 0 };
}
