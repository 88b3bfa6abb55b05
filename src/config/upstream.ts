// `configFromUpstream` makes a configuration from flags and a libpq URL, for a start without a
// file.

import { messageOf } from '../base/errors.js';
import { formatAddress } from './address.js';
import { ConfigError } from './error.js';
import { keysFromFlags, type ListenFlags } from './flags.js';
import { readLibpqUrl, URL_FORM } from './libpq-url.js';
import { configFromObject, type CheckFiles } from './load.js';
import type { Config } from './model.js';

export interface UpstreamFlags extends ListenFlags {
  readonly upstream: string;
}

/** The configuration of `run --upstream`: every database of one server. */
export function configFromUpstream(flags: UpstreamFlags, checkFiles?: CheckFiles): Config {
  const { values: url, hosts, tls } = readLibpqUrl(flags.upstream, urlError);
  const user = url.get('user');
  if (user === undefined && url.has('password')) throw urlError('it has a password but no user');
  const server = hosts.length === 1 ? hosts[0] : { hosts: hosts.map(formatAddress) };
  const fromFlags = keysFromFlags(flags);
  const database = url.get('dbname');
  const query = user && { user, password: url.get('password'), database };
  const keys = {
    ...fromFlags,
    databases: {
      '*': { ...server, tls },
    },
    auth: { ...fromFlags.auth, query },
    // With no lookup to run there, the URL's database is where console users are learned.
    admin: { ...fromFlags.admin, auth_database: query ? undefined : database },
  };
  let config;
  try {
    config = configFromObject(keys, checkFiles);
  } catch (error) {
    throw new ConfigError(`--upstream and its flags are not usable:\n${messageOf(error)}`);
  }
  if (query || config.auth.learn) return config;
  throw urlError(`it needs the lookup user, as in ${URL_FORM}, or else --learn`);
}

function urlError(reason: string): ConfigError {
  return new ConfigError(`--upstream is not usable: ${reason}`);
}
