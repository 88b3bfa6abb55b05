import { createHmac, randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { deriveKeys, type Salting, type ScramKeys } from '../scram/index.js';

const MAX_DERIVED_KEYS = 1000;
/** The keys of a password that is no longer used are gone after this long. */
const DERIVED_KEY_IDLE_MS = 10 * 60_000;

const nameKey = randomBytes(32);
const derived = new LRUCache<string, Promise<ScramKeys>>({
  max: MAX_DERIVED_KEYS,
  ttl: DERIVED_KEY_IDLE_MS,
  ttlAutopurge: true,
  updateAgeOnGet: true,
});

/** Runs PBKDF2 once for a configured password and a salt, however many connections open with it. */
export function keysOfPassword(password: string, salting: Salting): Promise<ScramKeys> {
  const name = createHmac('sha256', nameKey)
    .update(JSON.stringify([password, salting.iterations, salting.salt.toString('hex')]))
    .digest('base64');
  let keys = derived.get(name);
  if (!keys) derived.set(name, (keys = deriveKeys(password, salting)));
  return keys;
}
