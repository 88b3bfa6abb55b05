import { isIPv4, isIPv6 } from 'node:net';
import { networkInterfaces } from 'node:os';

/** Node's BlockList will not do: it has no masks, and lets IPv6 networks match IPv4 addresses. */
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

/** This machine's addresses as they are now, or the subnets that they are in. */
export function ownNetworks(extent: 'address' | 'cidr'): Network[] {
  return Object.values(networkInterfaces())
    .flatMap((addresses = []) => addresses)
    .flatMap((own) => parseNetwork(own[extent] ?? own.address) ?? []);
}
