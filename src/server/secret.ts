// What we log in to a server with: `loadSecret` reads a configured secret, and `KeyDerivations`
// turns a password into SCRAM keys once for each salt.

import { createHmac, randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { messageOf } from '../base/errors.js';
import { readTextFileAsync } from '../base/text-file.js';
import type { SecretConfig } from '../config/model.js';
import { isMd5Hash } from '../protocol/md5.js';
import {
  deriveKeys,
  parseKeys,
  type Password,
  type Salting,
  type ScramKeys,
} from '../scram/index.js';
import { noSecret } from './failure.js';

export const MAX_PASSWORD_FILE_BYTES = 1 << 20;
/** `make-token > file` empties the file first, and fills it when the token has been made. */
const EMPTY_FILE_RETRIES = 30;
const EMPTY_FILE_RETRY_MS = 100;

export type ServerSecret =
  | { readonly kind: 'keys'; readonly keys: ScramKeys }
  | { readonly kind: 'password'; readonly password: string }
  /** As PostgreSQL stores it: `md5` and 32 hexadecimal digits. */
  | { readonly kind: 'md5'; readonly hash: string }
  /** For a server that trusts us, or our certificate. */
  | { readonly kind: 'none' };

/** A client's password. It stays with the caller, so that only SCRAM can make use of it. */
export interface DerivedSecret {
  readonly kind: 'derive';
  readonly derive: (salting: Salting) => Promise<ScramKeys>;
}

/** Call it for each connection: a `password_file` may hold a short-lived token. */
export async function loadSecret(entry: Readonly<SecretConfig>): Promise<ServerSecret> {
  const { password, password_file, scram_keys } = entry;
  try {
    if (scram_keys !== undefined) return { kind: 'keys', keys: parseKeys(scram_keys) };
    if (password_file !== undefined) return secretOf(await readPassword(password_file));
  } catch (cause) {
    const key = scram_keys === undefined ? 'password_file' : 'scram_keys';
    throw noSecret(`cannot use ${key}: ${messageOf(cause)}`, cause);
  }
  return password === undefined ? { kind: 'none' } : secretOf(password);
}

/** As in PostgreSQL and PgBouncer, a password that looks like an MD5 hash is one. */
function secretOf(password: string): ServerSecret {
  return isMd5Hash(password) ? { kind: 'md5', hash: password } : { kind: 'password', password };
}

async function readPassword(file: string): Promise<string> {
  for (let retries = 0; ; retries++) {
    const text = await readTextFileAsync(file, MAX_PASSWORD_FILE_BYTES);
    if (text !== '' || retries === EMPTY_FILE_RETRIES) return passwordIn(text, file);
    await sleep(EMPTY_FILE_RETRY_MS);
  }
}

/** Takes the text of a `password_file`, and throws if it holds no usable password. */
export function passwordIn(text: string, file: string): string {
  const password = text.replace(/(?<![\r\n])[\r\n]+$/, '');
  if (password.includes('\ufffd')) throw new Error(`${file} is not UTF-8; save it as UTF-8`);
  if (password === '') throw new Error(`${file} is empty`);
  return password;
}

const MAX_DERIVED_KEYS = 1000;
const digestKey = randomBytes(32);

/** Tells passwords apart in this process, where a map must not hold the password itself. */
export function passwordDigest(password: Password): string {
  return createHmac('sha256', digestKey).update(password).digest('base64');
}

/** Runs PBKDF2 once for a password and a salt, however many connections open with them. */
export class KeyDerivations {
  private readonly keys: LRUCache<string, Promise<ScramKeys>>;

  /** Keys that have not been asked for are gone after `idleMs`. */
  constructor(idleMs: number) {
    const expiry = { ttl: idleMs, ttlAutopurge: true, updateAgeOnGet: true };
    this.keys = new LRUCache({ max: MAX_DERIVED_KEYS, ...expiry });
  }

  keysOf(password: Password, salting: Salting): Promise<ScramKeys> {
    const name = `${passwordDigest(password)} ${salting.iterations} ${salting.salt.toString('hex')}`;
    let keys = this.keys.get(name);
    if (!keys) this.keys.set(name, (keys = deriveKeys(password, salting)));
    return keys;
  }
}
