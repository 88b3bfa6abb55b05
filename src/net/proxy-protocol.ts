// `readProxyHeader` reads the PROXY header, version 1 or 2, in which a balancer tells a client's
// address.

import { isIP, SocketAddress } from 'node:net';
import { PgError } from '../base/errors.js';
import { unmapped } from './addresses.js';
import type { LinkAddresses } from './link.js';
import type { LinkReader } from './reader.js';

export type ProxiedAddresses = Omit<LinkAddresses, 'tls'>;

export type ProxyHeader =
  /** No addresses: the balancer speaks for itself, as in a health check. */
  | { readonly complete: true; readonly length: number; readonly addresses?: ProxiedAddresses }
  /** The header has at least `length` bytes. */
  | { readonly complete: false; readonly length: number };

const V1_SIGNATURE = Buffer.from('PROXY ', 'latin1');
const V1_MAX_BYTES = 107;
const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n', 'latin1');
const V2_FIXED_BYTES = 16;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
const V2_UNSPECIFIED = 0x00;
const V2_TCP4 = 0x11;
const V2_TCP6 = 0x21;
const V2_UNIX_STREAM = 0x31;

/** Consumes the header, and nothing behind it. Whether the sender is trusted is for the caller. */
export async function readProxyHeader(reader: LinkReader): Promise<ProxiedAddresses | undefined> {
  let header: ProxyHeader = { complete: false, length: 1 };
  while (!header.complete) {
    header = parseProxyHeader(await reader.peek(Math.max(header.length, reader.buffered)));
  }
  await reader.read(header.length);
  return header.addresses;
}

/** Parses version 1 or 2 from the first bytes of a connection. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader {
  if (agrees(bytes, V1_SIGNATURE)) return parseText(bytes);
  if (agrees(bytes, V2_SIGNATURE)) return parseBinary(bytes);
  throw invalid('it is missing, though this address is listed in listen.proxy_protocol.trusted');
}

export function mayBeProxyHeader(bytes: Buffer): boolean {
  return agrees(bytes, V1_SIGNATURE) || agrees(bytes, V2_SIGNATURE);
}

function agrees(bytes: Buffer, signature: Buffer): boolean {
  const length = Math.min(bytes.length, signature.length);
  return signature.compare(bytes, 0, length, 0, length) === 0;
}

function parseText(bytes: Buffer): ProxyHeader {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0) {
    if (bytes.length >= V1_MAX_BYTES) throw invalid('its line is too long');
    return { complete: false, length: bytes.length + 1 };
  }
  const length = end + 2;
  const [, protocol, ...fields] = bytes.toString('latin1', 0, end).split(' ');
  if (protocol === 'UNKNOWN') return { complete: true, length };
  if (protocol !== 'TCP4' && protocol !== 'TCP6') throw invalid('its protocol is not TCP');
  if (fields.length !== 4) throw invalid('it does not have two addresses and two ports');
  const [address = '', localAddress = '', port = '', localPort = ''] = fields;
  const version = protocol === 'TCP4' ? 4 : 6;
  const addresses = {
    address: canonicalAddress(address, version),
    port: textPort(port),
    localAddress: canonicalAddress(localAddress, version),
    localPort: textPort(localPort),
  };
  return { complete: true, length, addresses };
}

function parseBinary(bytes: Buffer): ProxyHeader {
  if (bytes.length < V2_FIXED_BYTES) return { complete: false, length: V2_FIXED_BYTES };
  const command = bytes.readUInt8(12);
  const family = bytes.readUInt8(13);
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14);
  if (command !== V2_LOCAL && command !== V2_PROXY) {
    throw invalid('its version or command is unknown');
  }
  if (bytes.length < length) return { complete: false, length };
  if (command === V2_LOCAL || family === V2_UNSPECIFIED || family === V2_UNIX_STREAM) {
    return { complete: true, length };
  }
  if (family !== V2_TCP4 && family !== V2_TCP6) throw invalid('its protocol is not TCP');
  const size = family === V2_TCP4 ? 4 : 16;
  const body = bytes.subarray(V2_FIXED_BYTES, length);
  if (body.length < 2 * size + 4) throw invalid('it is too short for its addresses');
  const addresses = {
    address: binaryAddress(body.subarray(0, size)),
    port: body.readUInt16BE(2 * size),
    localAddress: binaryAddress(body.subarray(size, 2 * size)),
    localPort: body.readUInt16BE(2 * size + 2),
  };
  return { complete: true, length, addresses };
}

function binaryAddress(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  return canonicalAddress(bytes.toString('hex').replace(/(.{4})(?!$)/g, '$1:'), 6);
}

/** One spelling for each address, since throttling counts by it. */
function canonicalAddress(address: string, version: 4 | 6): string {
  if (isIP(address) !== version || address.includes('%')) throw invalid('an address is malformed');
  return unmapped(new SocketAddress({ address, family: `ipv${version}` }).address);
}

function textPort(text: string): number {
  if (!/^(0|[1-9]\d{0,4})$/.test(text) || Number(text) > 0xffff) {
    throw invalid('a port is malformed');
  }
  return Number(text);
}

function invalid(reason: string): PgError {
  return new PgError('08P01', 'invalid PROXY protocol header', {
    operatorNote: `the PROXY protocol header was refused: ${reason}`,
  });
}
