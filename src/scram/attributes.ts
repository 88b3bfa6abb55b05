// The syntax of SCRAM messages (RFC 5802), which both sides share.

import { malformed } from './error.js';

export const SCRAM_SHA_256 = 'SCRAM-SHA-256';
export const SCRAM_SHA_256_PLUS = 'SCRAM-SHA-256-PLUS';
export type Mechanism = typeof SCRAM_SHA_256 | typeof SCRAM_SHA_256_PLUS;

export const BINDING_FLAG = 'p=tls-server-end-point';

/** PostgreSQL's limit. It also bounds the nonces and the salt. */
export const MAX_MESSAGE_BYTES = 1024;

const NONCE = /^[\x21-\x2b\x2d-\x7e]+$/;
const EXTENSION = /^[A-Za-z]=/;

/** One byte to a character: the role name in a message need not be UTF-8, yet it is signed. */
export function decodeMessage(bytes: Uint8Array): string {
  if (bytes.length === 0) throw malformed('The message is empty.');
  if (bytes.length > MAX_MESSAGE_BYTES) {
    throw malformed(`The message is longer than ${MAX_MESSAGE_BYTES} bytes.`);
  }
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');
  if (text.includes('\0')) throw malformed('Message length does not match input length.');
  return text;
}

export function encodeMessage(text: string): Buffer {
  return Buffer.from(text, 'latin1');
}

export function valueOf(attribute: string | undefined, letter: string): string {
  if (attribute?.[0] !== letter || attribute[1] !== '=') {
    throw malformed(`Expected attribute "${letter}".`);
  }
  return attribute.slice(2);
}

export function nonceOf(attribute: string | undefined): string {
  const nonce = valueOf(attribute, 'r');
  if (!NONCE.test(nonce)) throw malformed('The nonce is empty or has non-printable characters.');
  return nonce;
}

/** Optional extensions are signed with the rest and otherwise ignored. */
export function skipExtensions(attributes: readonly string[]): void {
  for (const attribute of attributes) {
    if (!EXTENSION.test(attribute)) throw malformed('Attribute expected.');
  }
}

/** The value of `c=`. */
export function bindingValue(header: string, bindingData: Uint8Array | undefined): string {
  const bytes = encodeMessage(header);
  return (bindingData ? Buffer.concat([bytes, bindingData]) : bytes).toString('base64');
}
