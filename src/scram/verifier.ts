// Verifiers and keys: their text forms, their derivation from a password, and mock verifiers.

import { createHmac, hkdfSync, pbkdf2, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { ScramError } from './error.js';
import { decodeBase64, decodeKey, hmac, KEY_BYTES, sameBytes, sha256 } from './primitives.js';
import { type Password, saslprep } from './saslprep.js';

export const MIN_ITERATIONS = 4096;
export const MIN_SALT_BYTES = 8;
/** Leaves room for both nonces in a message. */
export const MAX_SALT_BYTES = 512;
export const DEFAULT_ITERATIONS = 4096;
const DEFAULT_SALT_BYTES = 16;
const MAX_STORED_ITERATIONS = 0x7fffffff;

export interface Salting {
  readonly iterations: number;
  readonly salt: Buffer;
}

/** What PostgreSQL stores. It checks a login, but cannot make one. */
export interface Verifier extends Salting {
  readonly storedKey: Buffer;
  readonly serverKey: Buffer;
}

/** As good as the password, on every server that holds the verifier with this salting. */
export interface ScramKeys extends Salting {
  readonly clientKey: Buffer;
  readonly serverKey: Buffer;
}

const VERIFIER_PREFIX = 'SCRAM-SHA-256$';
const KEYS_PREFIX = 'SCRAM-SHA-256-KEYS$';
const FIELDS = /^(\d{1,10}):([^$:]+)\$([^$:]+):([^$:]+)$/;

export function checkSalting({ iterations, salt }: Salting): void {
  if (!Number.isInteger(iterations) || iterations < MIN_ITERATIONS) {
    throw unsafe(`has ${iterations} iterations, and the least allowed is ${MIN_ITERATIONS}`);
  }
  if (iterations > MAX_STORED_ITERATIONS) {
    throw unsafe(`has more than ${MAX_STORED_ITERATIONS} iterations`);
  }
  if (salt.length < MIN_SALT_BYTES || salt.length > MAX_SALT_BYTES) {
    throw unsafe(`has ${salt.length} bytes of salt, not ${MIN_SALT_BYTES} to ${MAX_SALT_BYTES}`);
  }
}

function unsafe(problem: string): ScramError {
  return new ScramError('unsafe-parameters', `the SCRAM verifier ${problem}`);
}

function parseFields(text: string, prefix: string, firstKey: string): [Salting, Buffer, Buffer] {
  const match = text.startsWith(prefix) ? FIELDS.exec(text.slice(prefix.length)) : null;
  const salt = match && decodeBase64(match[2]!);
  const key = match && decodeKey(match[3]!);
  const serverKey = match && decodeKey(match[4]!);
  if (!salt || !key || !serverKey) {
    throw new ScramError(
      'malformed',
      `expected ${prefix}<iterations>:<salt>$<${firstKey}>:<ServerKey>, in base64`,
    );
  }
  const salting = { iterations: Number(match[1]), salt: unpooled(salt) };
  checkSalting(salting);
  return [salting, unpooled(key), unpooled(serverKey)];
}

/** These are cached, and a slice of Node's shared pool would keep all 8 KiB of it. */
function unpooled(bytes: Buffer): Buffer {
  const copy = Buffer.alloc(bytes.length);
  copy.set(bytes);
  return copy;
}

function formatFields({ iterations, salt }: Salting, key: Buffer, serverKey: Buffer): string {
  const keys = `${key.toString('base64')}:${serverKey.toString('base64')}`;
  return `${iterations}:${salt.toString('base64')}$${keys}`;
}

/** Reads `pg_authid.rolpassword`. Throws for a malformed or weak verifier. */
export function parseVerifier(text: string): Verifier {
  const [{ iterations, salt }, storedKey, serverKey] = parseFields(
    text,
    VERIFIER_PREFIX,
    'StoredKey',
  );
  // One literal: on Node 20 a spread gives each verifier a hidden class of its own.
  return { iterations, salt, storedKey, serverKey };
}

export function formatVerifier(verifier: Verifier): string {
  return VERIFIER_PREFIX + formatFields(verifier, verifier.storedKey, verifier.serverKey);
}

/** Reads a `scram_keys` setting. */
export function parseKeys(text: string): ScramKeys {
  const [salting, clientKey, serverKey] = parseFields(text, KEYS_PREFIX, 'ClientKey');
  return { ...salting, clientKey, serverKey };
}

export function formatKeys(keys: ScramKeys): string {
  return KEYS_PREFIX + formatFields(keys, keys.clientKey, keys.serverKey);
}

const pbkdf2InThreadPool = promisify(pbkdf2);

export async function deriveKeys(password: Password, salting: Salting): Promise<ScramKeys> {
  checkSalting(salting);
  const { iterations, salt } = salting;
  const prepared = saslprep(password);
  const salted = await pbkdf2InThreadPool(prepared, salt, iterations, KEY_BYTES, 'sha256');
  const clientKey = hmac(salted, 'Client Key');
  const serverKey = hmac(salted, 'Server Key');
  prepared.fill(0);
  salted.fill(0);
  return { iterations, salt, clientKey, serverKey };
}

export function verifierOf({ iterations, salt, clientKey, serverKey }: ScramKeys): Verifier {
  return { iterations, salt, storedKey: sha256(clientKey), serverKey };
}

export async function makeVerifier(
  password: Password,
  {
    iterations = DEFAULT_ITERATIONS,
    salt = randomBytes(DEFAULT_SALT_BYTES),
  }: Partial<Salting> = {},
): Promise<Verifier> {
  return verifierOf(await deriveKeys(password, { iterations, salt }));
}

export function sameSalting(a: Salting, b: Salting): boolean {
  return a.iterations === b.iterations && a.salt.equals(b.salt);
}

export function keysMatch(keys: ScramKeys, verifier: Verifier): boolean {
  const client = sameBytes(sha256(keys.clientKey), verifier.storedKey);
  const server = sameBytes(keys.serverKey, verifier.serverKey);
  return client && server && sameSalting(keys, verifier);
}

/** What an exchange shows of a verifier, apart from the bytes of its salt. */
export interface VerifierShape {
  readonly iterations: number;
  readonly saltBytes: number;
}

export const DEFAULT_SHAPE: VerifierShape = {
  iterations: DEFAULT_ITERATIONS,
  saltBytes: DEFAULT_SALT_BYTES,
};

/** No ClientKey is known that hashes to this. */
const UNPROVABLE_KEY = randomBytes(KEY_BYTES);

/** A verifier with this salting that every proof fails, after the same work as against a real one. */
export function unprovableVerifier({ iterations, salt }: Salting): Verifier {
  return { iterations, salt, storedKey: UNPROVABLE_KEY, serverKey: UNPROVABLE_KEY };
}

/** For a role that cannot log in. The same secret and name always give the same salt. */
export function mockVerifier(
  secret: Uint8Array,
  role: string,
  { iterations, saltBytes }: VerifierShape = DEFAULT_SHAPE,
): Verifier {
  const seed = createHmac('sha256', secret).update(role).digest();
  const salt =
    saltBytes <= seed.length
      ? seed.subarray(0, saltBytes)
      : Buffer.from(hkdfSync('sha256', seed, '', 'salt', saltBytes));
  return unprovableVerifier({ iterations, salt });
}
