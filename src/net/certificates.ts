// What the proxy reads from certificates: `certificateExpiries` for the metrics and `doctor`, and
// `channelBindingOf` for SCRAM-SHA-256-PLUS.

import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { boundedMap } from '../base/bounded-map.js';
import type { Config } from '../config/model.js';
import { resolveEntries } from '../config/resolve.js';
import { parseCertificates, readPemSync } from './tls.js';

export interface CertificateExpiry {
  readonly file: string;
  /** Milliseconds since 1970. */
  readonly expiresAt: number;
}

const MAX_REMEMBERED_FILES = 1000;

/** Parsing a bundle of authorities takes too long to repeat at every scrape. */
const expiries = boundedMap<number>(MAX_REMEMBERED_FILES);

/**
 * When each configured certificate file stops working: a chain with its first expiry, a bundle of
 * authorities with its last. A file that cannot be read is left out; the code that uses the file reports that.
 */
export function certificateExpiries(config: Config): CertificateExpiry[] {
  const sections = [
    config.listen.tls,
    ...resolveEntries(config).flatMap(({ tls, auth_query }) => [tls, auth_query?.tls]),
  ];
  const files = new Map([
    ...sections.map((tls) => [tls?.ca_file, Math.max] as const),
    ...sections.map((tls) => [tls?.cert_file, Math.min] as const),
  ]);
  return [...files].flatMap(([file, choose]) => {
    const expiresAt = file === undefined ? undefined : expiryOf(file, choose);
    return file === undefined || expiresAt === undefined ? [] : [{ file, expiresAt }];
  });
}

function expiryOf(file: string, choose: (...times: number[]) => number): number | undefined {
  try {
    const { ino, ctimeMs, size } = statSync(file);
    const version = [file, choose.name, ino, ctimeMs, size].join('\0');
    if (!expiries.has(version)) {
      const certificates = parseCertificates(readPemSync(file), file);
      expiries.set(version, choose(...certificates.map(({ validTo }) => Date.parse(validTo))));
    }
    return expiries.get(version);
  } catch {
    return undefined;
  }
}

const SEQUENCE = 0x30;
const OBJECT_IDENTIFIER = 0x06;
const PSS_HASH_PARAMETER = 0xa0;
const RSA_PSS = '2a864886f70d01010a';

/** By the DER of a signature or digest algorithm's OID. RFC 5929 puts SHA-256 for MD5 and SHA-1. */
const HASHES = new Map([
  // RSA
  ['2a864886f70d010104', 'sha256'],
  ['2a864886f70d010105', 'sha256'],
  ['2a864886f70d01010b', 'sha256'],
  ['2a864886f70d01010c', 'sha384'],
  ['2a864886f70d01010d', 'sha512'],
  ['2a864886f70d01010e', 'sha224'],
  ['60864801650304030d', 'sha3-224'],
  ['60864801650304030e', 'sha3-256'],
  ['60864801650304030f', 'sha3-384'],
  ['608648016503040310', 'sha3-512'],
  // ECDSA
  ['2a8648ce3d0401', 'sha256'],
  ['2a8648ce3d040301', 'sha224'],
  ['2a8648ce3d040302', 'sha256'],
  ['2a8648ce3d040303', 'sha384'],
  ['2a8648ce3d040304', 'sha512'],
  // Digests, as RSA-PSS names them
  ['2b0e03021a', 'sha256'],
  ['608648016503040201', 'sha256'],
  ['608648016503040202', 'sha384'],
  ['608648016503040203', 'sha512'],
  ['608648016503040204', 'sha224'],
]);

interface Element {
  readonly content: Buffer;
  /** What follows the element. */
  readonly rest: Buffer;
}

/**
 * The tls-server-end-point data of a DER certificate. There is none if its signature names no hash
 * (Ed25519, for one) or cannot be read. Node 20 does not tell a certificate's signature algorithm.
 */
export function channelBindingOf(certificate: Buffer): Buffer | undefined {
  const signed = element(element(certificate, SEQUENCE)?.content, SEQUENCE);
  const hash = hashOf(signed?.rest);
  return hash === undefined ? undefined : createHash(hash).update(certificate).digest();
}

function hashOf(bytes: Buffer | undefined): string | undefined {
  const signature = algorithm(bytes);
  if (signature?.oid !== RSA_PSS) return signature && HASHES.get(signature.oid);
  const parameters = element(signature.parameters, SEQUENCE);
  if (!parameters) return undefined;
  const named = element(parameters.content, PSS_HASH_PARAMETER);
  // RSA-PSS that names no hash uses SHA-1.
  return named ? HASHES.get(algorithm(named.content)?.oid ?? '') : 'sha256';
}

function algorithm(bytes: Buffer | undefined): { oid: string; parameters: Buffer } | undefined {
  const oid = element(element(bytes, SEQUENCE)?.content, OBJECT_IDENTIFIER);
  return oid && { oid: oid.content.toString('hex'), parameters: oid.rest };
}

function element(bytes: Buffer | undefined, tag: number): Element | undefined {
  if (!bytes || bytes.length < 2 || bytes[0] !== tag) return undefined;
  let length = bytes.readUInt8(1);
  let start = 2;
  if (length >= 0x80) {
    const digits = length - 0x80;
    start += digits;
    if (digits < 1 || digits > 4 || start > bytes.length) return undefined;
    length = bytes.readUIntBE(2, digits);
  }
  const end = start + length;
  if (end > bytes.length) return undefined;
  return { content: bytes.subarray(start, end), rest: bytes.subarray(end) };
}
