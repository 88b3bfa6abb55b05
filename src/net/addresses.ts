// IP addresses and networks: `linkAddressesOf` for a socket's two ends, and `parseNetwork`,
// `contains` and `anyOf` for HBA rules and lists of trusted networks.

import { isIPv4, isIPv6, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { TLSSocket } from 'node:tls';
import type { LinkAddresses } from './link.js';

/** A dual-stack socket shows an IPv4 peer as `::ffff:a.b.c.d`; rules and logs want `a.b.c.d`. */
export function unmapped(address: string): string {
  return address.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : address;
}

export function linkAddressesOf(socket: Socket): LinkAddresses {
  const { remoteAddress, localAddress } = socket;
  // A TCP socket that was reset has no peer either, and must not pass for a local one.
  const missing = localAddress === undefined && !socket.destroyed ? 'unix' : '0.0.0.0';
  return {
    address: unmapped(remoteAddress ?? missing),
    port: socket.remotePort ?? 0,
    localAddress: unmapped(localAddress ?? missing),
    localPort: socket.localPort ?? 0,
    tls:
      socket instanceof TLSSocket && !socket.destroyed
        ? `${socket.getProtocol()}/${socket.getCipher()?.name}`
        : undefined,
  };
}

export function socketPath(directory: string, port: number): string {
  return join(directory, `.s.PGSQL.${port}`);
}

/**
 * An address as a number. Node's BlockList will not do: it takes no mask such as an HBA line's
 * `255.0.255.0`, and lets IPv6 networks match IPv4 addresses. Nor
 * will ipaddr.js, which reads `::1.2.3.4` as `::ffff:1.2.3.4`, where PostgreSQL does not.
 */
export interface Address {
  readonly bits: 32 | 128;
  readonly value: bigint;
}

export interface Network extends Address {
  readonly mask: bigint;
}

export function parseAddress(text: string): Address | undefined {
  if (isIPv4(text)) return { bits: 32, value: BigInt(ipv4Value(text)) };
  if (!isIPv6(text)) return undefined;
  const [head = [], tail = []] = text.replace(/%.*/, '').split('::').map(ipv6Groups);
  const groups = [...head, ...Array<number>(8 - head.length - tail.length).fill(0), ...tail];
  return { bits: 128, value: groups.reduce((sum, group) => (sum << 16n) | BigInt(group), 0n) };
}

function ipv4Value(text: string): number {
  return text.split('.').reduce((sum, part) => sum * 256 + Number(part), 0);
}

function ipv6Groups(text: string): number[] {
  if (text === '') return [];
  return text.split(':').flatMap((part) => {
    if (!part.includes('.')) return [parseInt(part, 16)];
    const value = ipv4Value(part);
    return [value >>> 16, value & 0xffff];
  });
}

/** `address/prefix`, or one address. */
export function parseNetwork(text: string): Network | undefined {
  const [, host = '', digits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = parseAddress(host);
  if (!address) return undefined;
  const hostBits = digits === undefined ? 0 : address.bits - Number(digits);
  if (hostBits < 0) return undefined;
  return { ...address, mask: (1n << BigInt(address.bits)) - (1n << BigInt(hostBits)) };
}

export function contains(network: Network, address: Address): boolean {
  return network.bits === address.bits && ((network.value ^ address.value) & network.mask) === 0n;
}

/** The test of whether an address is in one of these networks. */
export function anyOf(texts: readonly string[]): (address: string) => boolean {
  const networks = texts.flatMap((text) => parseNetwork(text) ?? []);
  return (text) => {
    const address = networks.length > 0 ? parseAddress(text) : undefined;
    return address !== undefined && networks.some((network) => contains(network, address));
  };
}

/** This machine's addresses as they are now, or the subnets that they are in. */
export function ownNetworks(extent: 'address' | 'cidr'): Network[] {
  return Object.values(networkInterfaces())
    .flatMap((addresses = []) => addresses)
    .flatMap((own) => parseNetwork(own[extent] ?? own.address) ?? []);
}
