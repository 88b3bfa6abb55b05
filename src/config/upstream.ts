import { splitAddress } from './address.js';
import { ConfigError } from './error.js';
import { configFromObject } from './load.js';
import type { Config } from './model.js';

export interface UpstreamFlags {
  readonly upstream: string;
  /** HOST:PORT, HOST, :PORT or PORT. */
  readonly listen?: string;
  /** As `listen`, or `false`. */
  readonly http?: string;
  readonly adminUser?: string | readonly string[];
}

const TLS_PARAMETERS: Record<string, string> = {
  sslmode: 'mode',
  sslrootcert: 'ca_file',
  sslcert: 'cert_file',
  sslkey: 'key_file',
  channel_binding: 'channel_binding',
};
const PARAMETERS = ['host', 'port', 'user', 'password', 'dbname', ...Object.keys(TLS_PARAMETERS)];
const URL_FORM = 'postgres://USER:PASSWORD@HOST:PORT/DATABASE';

/** The configuration of `run --upstream`: every database of one server. */
export function configFromUpstream(flags: UpstreamFlags): Config {
  const url = parseUrl(flags.upstream);
  const user = url.get('user');
  if (user === undefined) throw urlError(`it needs the lookup user, as in ${URL_FORM}`);
  const hosts = (url.get('host') ?? 'localhost').split(',');
  const tls = Object.entries(TLS_PARAMETERS).map(([name, key]) => [key, url.get(name)] as const);
  const single = hosts.length === 1 ? splitAddress(hosts[0]!) : undefined;
  return configFromObject({
    listen: listenAddress('--listen', flags.listen),
    http: /^(false|off|no)$/i.test(flags.http ?? '') ? false : listenAddress('--http', flags.http),
    databases: {
      '*': { port: url.get('port'), ...(single ?? { hosts }), tls: Object.fromEntries(tls) },
    },
    auth: { query: { user, password: url.get('password'), database: url.get('dbname') } },
    admin: {
      users: [flags.adminUser ?? []]
        .flat()
        .flatMap((names) => names.split(','))
        .map((name) => name.trim())
        .filter(Boolean),
    },
  });
}

function urlError(reason: string): ConfigError {
  return new ConfigError(`--upstream is not usable: ${reason}`);
}

/** libpq's URLs allow several hosts and an empty one, which the URL class does not. */
function parseUrl(text: string): Map<string, string> {
  const match =
    /^postgres(?:ql)?:\/\/(?:([^:/]*?)(?::([^/]*))?@)?([^/?@]*)(?:\/([^?@]*))?(?:\?(.*))?$/i.exec(
      text.trim(),
    );
  if (!match) throw urlError(`expected ${URL_FORM}, with special characters percent-encoded`);
  const [, user, password, host, dbname, query = ''] = match;
  const parts = Object.entries({ user, password, host, dbname });
  for (const pair of query.split('&').filter(Boolean)) {
    const [, name = '', value] = /^([^=]*)=(.*)$/.exec(pair) ?? [];
    if (!PARAMETERS.includes(name)) {
      throw urlError(`its parameters may only be ${PARAMETERS.join(', ')}`);
    }
    parts.push([name, value]);
  }
  try {
    return new Map(
      parts.flatMap(([name, value]) => (value ? [[name, decodeURIComponent(value)]] : [])),
    );
  } catch {
    throw urlError('write a literal % as %25');
  }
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
