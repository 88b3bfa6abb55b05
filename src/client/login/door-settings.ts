import { contains, type Network, parseAddress, parseNetwork } from '../../net/networks.js';
import { type AccessRules, loadAccessRules } from '../../auth/hba/rules.js';
import type { Logger } from '../../base/log.js';
import type { Config } from '../../config/model.js';
import { RenewingIdentity } from '../../net/tls-identity.js';

/** A configuration with the files that logins need already read. */
export interface DoorSettings {
  readonly config: Config;
  readonly rules: AccessRules;
  readonly tls: RenewingIdentity | undefined;
  /** Whether connections from this address start with a PROXY header. */
  isBalancer(address: string): boolean;
  /** Stops watching the certificate. */
  close(): void;
}

/** Throws if a file is unusable. */
export function loadDoorSettings(config: Config, log: Logger): DoorSettings {
  const rules = loadAccessRules(config);
  const trusted = config.listen.proxy_protocol?.trusted ?? [];
  const balancers: Network[] = trusted.flatMap((network) => parseNetwork(network) ?? []);
  const tls = config.listen.tls && new RenewingIdentity(config.listen.tls, log);
  return {
    config,
    rules,
    tls,
    isBalancer(text) {
      const address = balancers.length > 0 ? parseAddress(text) : undefined;
      return address !== undefined && balancers.some((network) => contains(network, address));
    },
    close: () => tls?.close(),
  };
}
