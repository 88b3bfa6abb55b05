// `readLibpqUrl` reads a connection URL as libpq does, for `--upstream` and `scrampool top`.

import { isHost, MAX_PORT, POSTGRES_PORT, type HostAddress } from './address.js';

const TLS_PARAMETERS: Record<string, string> = {
  sslmode: 'mode',
  sslrootcert: 'ca_file',
  sslcert: 'cert_file',
  sslkey: 'key_file',
  channel_binding: 'channel_binding',
};
const PARAMETERS = ['host', 'port', 'user', 'password', 'dbname', ...Object.keys(TLS_PARAMETERS)];
export const URL_FORM = 'postgres://USER:PASSWORD@HOST:PORT/DATABASE';

/** Makes the error for a URL that cannot be used. No reason quotes the URL, which may hold a password. */
type UrlError = (reason: string) => Error;

export interface LibpqUrl {
  /** By libpq's names. */
  readonly values: ReadonlyMap<string, string>;
  readonly hosts: readonly HostAddress[];
  /** By the names of our `tls` section, and not yet validated. */
  readonly tls: Readonly<Record<string, string>>;
}

/** `defaults` fill in what the URL leaves out. `extra` names further parameters that it may have. */
export function readLibpqUrl(
  text: string,
  urlError: UrlError,
  defaults: ReadonlyMap<string, string> = new Map(),
  extra: readonly string[] = [],
): LibpqUrl {
  const url = new Map([...defaults, ...parseUrl(text, urlError, [...PARAMETERS, ...extra])]);
  // As in libpq, this word stands for the system's authorities, and demands that they be checked.
  if (url.get('sslrootcert') === 'system' && url.get('sslmode') !== 'disable') {
    if ((url.get('sslmode') ?? 'verify-full') !== 'verify-full') {
      throw urlError('sslrootcert=system needs sslmode=verify-full');
    }
    url.set('sslmode', 'verify-full').delete('sslrootcert');
    // OpenSSL reads this variable for libpq. Node has its own list, and does not.
    if (process.env.SSL_CERT_FILE) url.set('sslrootcert', process.env.SSL_CERT_FILE);
  }
  const tls = Object.entries(TLS_PARAMETERS).flatMap(([name, key]) =>
    url.has(name) ? [[key, url.get(name)!] as const] : [],
  );
  return { values: url, hosts: hostsOf(url, urlError), tls: Object.fromEntries(tls) };
}

/** One port serves every host, and an empty item is the default. */
function hostsOf(url: ReadonlyMap<string, string>, urlError: UrlError): HostAddress[] {
  const [hosts, ports] = [(url.get('host') ?? '').split(','), (url.get('port') ?? '').split(',')];
  if (ports.length !== 1 && ports.length !== hosts.length) {
    throw urlError(`it has ${ports.length} ports for ${hosts.length} hosts`);
  }
  return hosts.map((name, index) => {
    const host = name || 'localhost';
    const digits = (ports[index] ?? ports[0]!).trim() || String(POSTGRES_PORT);
    const port = /^\d+$/.test(digits) ? Number(digits) : 0;
    if (!isHost(host)) throw urlError('a host is no name, IP address or socket directory');
    if (port < 1 || port > MAX_PORT) throw urlError(`a port is no number from 1 to ${MAX_PORT}`);
    return { host, port };
  });
}

/** Makes two lists of `one:5433,[::1]`, so that `?host=` or `?port=` can replace either. */
function splitAuthority(authority: string): { host: string; port: string } {
  const items = authority.split(',').map((item) => {
    const [, bracketed, plain, port = ''] = /^(?:\[([^\]]*)\]|([^:]*))(?::(.*))?$/s.exec(item)!;
    return { host: bracketed ?? plain, port };
  });
  return { host: items.map(({ host }) => host).join(), port: items.map(({ port }) => port).join() };
}

/** libpq's URLs allow several hosts and an empty one, which the URL class does not. */
function parseUrl(
  text: string,
  urlError: UrlError,
  allowed: readonly string[],
): Map<string, string> {
  const match =
    /^postgres(?:ql)?:\/\/(?:([^:/]*?)(?::([^/]*))?@)?([^/?@]*)(?:\/([^?@]*))?(?:\?(.*))?$/i.exec(
      text.trim(),
    );
  if (!match) throw urlError(`expected ${URL_FORM}, with special characters percent-encoded`);
  const [, user, password, authority = '', dbname, query = ''] = match;
  const parts = Object.entries({ user, password, ...splitAuthority(authority), dbname });
  for (const pair of query.split('&').filter(Boolean)) {
    const [, name = '', value] = /^([^=]*)=(.*)$/.exec(pair) ?? [];
    if (!allowed.includes(name)) {
      throw urlError(`its parameters may only be ${allowed.join(', ')}`);
    }
    parts.push([name, value]);
  }
  try {
    // The last of a name counts, and an empty one brings back the default.
    const last = [...new Map(parts)];
    return new Map(
      last.flatMap(([name, value]) => (value ? [[name, decodeURIComponent(value)]] : [])),
    );
  } catch {
    throw urlError('write a literal % as %25');
  }
}
