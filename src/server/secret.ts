import { messageOf } from '../base/refusal.js';
import { readTextFileAsync } from '../base/text-file.js';
import type { SecretConfig } from '../config/model.js';
import { isMd5Hash } from '../protocol/md5.js';
import { parseKeys, type ScramKeys } from '../scram/index.js';
import { noSecret } from './failure.js';

export const MAX_PASSWORD_FILE_BYTES = 1 << 20;

/** What we log in to a server with. */
export type ServerSecret =
  | { readonly kind: 'keys'; readonly keys: ScramKeys }
  | { readonly kind: 'password'; readonly password: string }
  /** As PostgreSQL stores it: `md5` and 32 hexadecimal digits. */
  | { readonly kind: 'md5'; readonly hash: string }
  /** For a server that trusts us, or our certificate. */
  | { readonly kind: 'none' };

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
  return passwordIn(await readTextFileAsync(file, MAX_PASSWORD_FILE_BYTES), file);
}

/** Takes the text of a `password_file`, and throws if it holds no usable password. */
export function passwordIn(text: string, file: string): string {
  const password = text.replace(/(?<![\r\n])[\r\n]+$/, '');
  if (password.includes('\ufffd')) throw new Error(`${file} is not UTF-8; save it as UTF-8`);
  if (password === '') throw new Error(`${file} is empty`);
  return password;
}
