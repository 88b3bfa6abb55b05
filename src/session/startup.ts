// Which startup parameters a pooled server can take by SET, and which it must have been started with.

import { isUtf8 } from 'node:buffer';
import type { ByteString } from '../base/bytes.js';
import type { Settings } from './settings.js';

/** SET refuses these, or does not give them the meaning that they have at startup. */
const CONNECT_ONLY: ReadonlySet<ByteString> = new Set([
  'event_triggers',
  'ignore_system_indexes',
  'jit_debugging_support',
  'jit_profiling_support',
  'local_preload_libraries',
  'log_connections',
  'log_disconnections',
  'options',
  'post_auth_delay',
  'role',
  'seed',
  'session_authorization',
  'session_preload_libraries',
  'temp_buffers',
  'transaction_deferrable',
  'transaction_isolation',
  'transaction_read_only',
]);

/** The startup parameters that only a server started with them can honour. */
export function connectOnlyPart(startup: Settings): Settings {
  return startup.filter(
    (name) => CONNECT_ONLY.has(name) || !isUtf8(Buffer.from(name + startup.get(name), 'latin1')),
  );
}

/** Whether PostgreSQL keeps and reports this `application_name` just as it is. */
export function isPlainApplicationName(name: ByteString): boolean {
  return /^[\x20-\x7e]{0,63}$/.test(name);
}
