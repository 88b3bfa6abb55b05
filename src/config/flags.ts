import { resolve } from 'node:path';
import { splitAddress } from './address.js';
import { ConfigError } from './error.js';
import { splitList } from './schema/values.js';

export interface ListenFlags {
  /** HOST:PORT, HOST, :PORT or PORT. */
  readonly listen?: string;
  /** As `listen`, or `false`. */
  readonly http?: string;
  /** Names, separated by commas. */
  readonly adminUser?: string;
  /** As text, it comes from a variable, and is checked with the key. */
  readonly learn?: boolean | string;
  readonly tlsCert?: string;
  readonly tlsKey?: string;
}

/** The keys that the flags stand for. */
export function keysFromFlags(flags: ListenFlags): Record<string, object | false> {
  const { listen, http, adminUser = '', learn } = flags;
  return {
    ...(learn !== undefined && { auth: { learn } }),
    listen: { ...listenAddress('--listen', listen), ...listenTls(flags) },
    http: /^(false|off|no)$/i.test(http ?? '') ? false : listenAddress('--http', http),
    admin: { users: splitList(adminUser) },
  };
}

function listenTls({ tlsCert, tlsKey }: ListenFlags): object {
  if (!tlsCert && !tlsKey) return {};
  if (!tlsCert || !tlsKey) throw new ConfigError('give both --tls-cert and --tls-key, or neither');
  return { tls: { cert_file: resolve(tlsCert), key_file: resolve(tlsKey) } };
}

function listenAddress(flag: string, text: string | undefined): { host?: string; port?: number } {
  if (!text) return {};
  if (/^\d+$/.test(text)) return { port: Number(text) };
  const everywhere = /^\*?(?::(\d+))?$/.exec(text);
  if (everywhere) return { host: '*', ...(everywhere[1] && { port: Number(everywhere[1]) }) };
  const address = splitAddress(text);
  if (!address) throw new ConfigError(`${flag}: expected HOST:PORT, with a port from 1 to 65535`);
  return address;
}
