import { createHash, createHmac, randomBytes, timingSafeEqual } from 'node:crypto';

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

export function randomNonce(): string {
  return randomBytes(NONCE_BYTES).toString('base64');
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
