import { createHash, createHmac, randomFillSync, timingSafeEqual } from 'node:crypto';

export const KEY_BYTES = 32;
const NONCE_BYTES = 18;

/** A string holds one byte to a character, as every SCRAM message here does. */
export function hmac(key: Uint8Array, data: string): Buffer {
  return createHmac('sha256', key).update(data, 'latin1').digest();
}

export function sha256(data: Uint8Array): Buffer {
  return createHash('sha256').update(data).digest();
}

/** Overwrites `target`. */
export function xorInto(target: Buffer, mask: Uint8Array): Buffer {
  for (let i = 0; i < target.length; i++) target[i]! ^= mask[i]!;
  return target;
}

/** Takes the same time wherever the two differ. */
export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}

/** Filled in bulk: a call to the generator for each nonce was 3% of a login's CPU. */
const nonces = Buffer.alloc(NONCE_BYTES * 256);
let noncesUsed = nonces.length;

export function randomNonce(): string {
  if (noncesUsed === nonces.length) {
    randomFillSync(nonces);
    noncesUsed = 0;
  }
  noncesUsed += NONCE_BYTES;
  return nonces.toString('base64', noncesUsed - NONCE_BYTES, noncesUsed);
}

const BASE64 = /^[A-Za-z0-9+/]+={0,2}$/;

/** Node's own decoder skips what it does not understand; this one refuses it. */
export function decodeBase64(text: string): Buffer | undefined {
  return text.length % 4 === 0 && BASE64.test(text) ? Buffer.from(text, 'base64') : undefined;
}

export function decodeKey(text: string): Buffer | undefined {
  const key = decodeBase64(text);
  return key?.length === KEY_BYTES ? key : undefined;
}
