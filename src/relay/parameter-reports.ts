import { parameterStatus } from '../protocol/replies.js';
import { Settings } from '../session/settings.js';

const encoded = new WeakMap<Settings, Buffer>();

/** A ParameterStatus for each. Most logins of a pool are told the same. */
export function allParameters(present: Settings): Buffer {
  let bytes = encoded.get(present);
  if (!bytes) {
    const pooled = Buffer.concat(parameterChanges(Settings.NONE, present));
    // A slice of Node's shared pool would keep all 8 KiB of it.
    encoded.set(present, (bytes = Buffer.alloc(pooled.length, pooled)));
  }
  return bytes;
}

/** A ParameterStatus for each of `present` that the client has not been told. */
export function parameterChanges(told: Settings, present: Settings): Buffer[] {
  return [...present.values]
    .filter(([name, value]) => told.get(name) !== value)
    .map(([name, value]) => parameterStatus(name, value));
}
