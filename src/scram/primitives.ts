// The hashing, random and base64 steps that both sides of an exchange use.

import { hash, randomFillSync, timingSafeEqual } from 'node:crypto';

export const KEY_BYTES = 32;
const NONCE_BYTES = 18;
const BLOCK_BYTES = 64;

/** Holds a padded key and an AuthMessage, which is three messages of about 1,024 bytes at most. */
const scratch = Buffer.alloc(BLOCK_BYTES + 4096);

/**
 * RFC 2104, for a key of KEY_BYTES. A string holds one byte to a character, as every SCRAM message
 * here does. `createHmac` makes a native object for each call, and takes three times as long.
 */
export function hmac(key: Uint8Array, data: string): Buffer {
  if (key.length > BLOCK_BYTES || data.length > scratch.length - BLOCK_BYTES) {
    throw new RangeError('a SCRAM key or message is too long');
  }
  return digestBytes(hashBehindKey(key, 0x5c, hashBehindKey(key, 0x36, data)));
}

function hashBehindKey(key: Uint8Array, pad: number, data: string): string {
  for (let i = 0; i < BLOCK_BYTES; i++) scratch[i] = i < key.length ? key[i]! ^ pad : pad;
  const end = BLOCK_BYTES + scratch.write(data, BLOCK_BYTES, 'latin1');
  const digest = hash('sha256', scratch.subarray(0, end), 'binary');
  for (let i = 0; i < key.length; i++) scratch[i] = 0;
  return digest;
}

export function sha256(data: Uint8Array): Buffer {
  return digestBytes(hash('sha256', data, 'binary'));
}

/** A digest may be a key that is kept, so it stays out of Node's shared pool. */
function digestBytes(digest: string): Buffer {
  const bytes = Buffer.alloc(KEY_BYTES);
  for (let i = 0; i < KEY_BYTES; i++) bytes[i] = digest.charCodeAt(i);
  return bytes;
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
