// `loadLoginSettings` reads the files that logins need, so that a reload can fail before it changes anything.

import { loadAccessRules, type AccessRules } from '../auth/hba/rules.js';
import type { Logger } from '../base/log.js';
import type { Config } from '../config/model.js';
import { anyOf } from '../net/addresses.js';
import { RenewingIdentity } from '../net/tls-accept.js';

/** A configuration with the files that logins need already read. */
export interface LoginSettings {
  readonly config: Config;
  readonly rules: AccessRules;
  readonly tls: RenewingIdentity | undefined;
  /** Whether connections from this address start with a PROXY header. */
  isBalancer(address: string): boolean;
  /** Stops watching the certificate. */
  close(): void;
}

/** Throws if a file is unusable. */
export function loadLoginSettings(config: Config, log: Logger): LoginSettings {
  const rules = loadAccessRules(config);
  const tls = config.listen.tls && new RenewingIdentity(config.listen.tls, log);
  return {
    config,
    rules,
    tls,
    isBalancer: anyOf(config.listen.proxy_protocol?.trusted ?? []),
    close: () => tls?.close(),
  };
}
