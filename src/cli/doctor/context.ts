import type { RoleRecord } from '../../auth/sources/source.js';
import type { Config } from '../../config/model.js';
import type { HostDirectory } from '../../server/hosts.js';

export interface Context {
  readonly config: Config;
  readonly hosts: HostDirectory;
  readonly userlist: ReadonlyMap<string, RoleRecord>;
  readonly lookupUsers: readonly string[];
  readonly severalServers: boolean;
}
