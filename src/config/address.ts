import { isIP, isIPv6 } from 'node:net';

export interface HostAddress {
  /** A name, an IP address without brackets, or the absolute path of a socket directory. */
  readonly host: string;
  readonly port: number;
}

export const POSTGRES_PORT = 5432;
export const MAX_PORT = 65_535;

export function isSocketDirectory(host: string): boolean {
  return /^\.{0,2}\//.test(host);
}

export function isHost(text: string): boolean {
  return (
    isSocketDirectory(text) || isIP(text) !== 0 || /^[\p{L}\p{N}_][\p{L}\p{N}_.-]*$/u.test(text)
  );
}

/** Reads `host`, `host:port`, `[v6]:port` or a bare IPv6 address. */
export function splitAddress(text: string): { host: string; port?: number } | undefined {
  if (isIPv6(text)) return { host: text };
  const [, address = text, digits] = /^(.*):(\d{1,5})$/.exec(text) ?? [];
  const bracketed = /^\[(.*)\]$/.exec(address)?.[1];
  if (bracketed === undefined ? !isHost(address) : !isIPv6(bracketed)) return undefined;
  const host = bracketed ?? address;
  if (digits === undefined) return { host };
  const port = Number(digits);
  return port >= 1 && port <= MAX_PORT ? { host, port } : undefined;
}

export function formatAddress({ host, port }: HostAddress): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isNetwork(text: string): boolean {
  const [, address = '', bits = '0'] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(bits) <= (family === 4 ? 32 : 128);
}
