// Which login method a client must use. `loadAccessRules` reads the HBA and ident files,
// `AccessRules.decide` finds a client's rule, and `certifies` applies an ident map.

import { ConfigError, MAX_BAD_LINES, type Problem } from '../../config/error.js';
import type { Config } from '../../config/model.js';
import { CONSOLE_DATABASES, resolveEntries } from '../../config/resolve.js';
import { contains, ownNetworks, parseAddress, type Address } from '../../net/addresses.js';
import { FirstGroup } from './first-group.js';
import { Pattern } from './pattern.js';
import { LineError, readEntries, single, type HbaField } from './reader.js';
import { parseRule, parseUsers, type RuleDemand, type Rule } from './rule.js';

export interface HbaClient {
  /** An IP address, or `unix`. */
  readonly address: string;
  readonly tls: boolean;
  readonly user: string;
  /** The name that the client asked for. */
  readonly database: string;
  readonly physicalReplication: boolean;
}

export interface HbaDecision extends RuleDemand {
  /** Where the rule is written, for the log. */
  readonly source: string;
  /** A rule depends on the role's memberships. This rejects, until `decide` is given them. */
  readonly needsGroups?: true;
}

export class AccessRules {
  constructor(
    /** The file's rules, or else the one decision for everyone. */
    private readonly rules: (Rule & HbaDecision)[] | HbaDecision,
    private readonly mappings: readonly Mapping[],
    /** Rules that cannot do what they say. */
    readonly warnings: readonly Problem[] = [],
  ) {}

  /** The first rule that matches. `groups` are the roles that the client is a member of. */
  decide(client: HbaClient, groups?: ReadonlySet<string>): HbaDecision | undefined {
    if (!Array.isArray(this.rules)) return this.rules;
    const address = parseAddress(client.address);
    for (const rule of this.rules) {
      if (!matchesType(rule, client)) continue;
      const database = matchesDatabase(rule, client, groups);
      const user = database !== false && matchesUser(rule, client, groups);
      if (user === false || !matchesAddress(rule, address)) continue;
      if (database && user) return rule;
      return { method: 'reject', source: rule.source, needsGroups: true };
    }
    return undefined;
  }

  certifies({ map }: RuleDemand, certificateName: string, role: string): boolean {
    if (map === undefined) return certificateName === role;
    return this.mappings.some((each) => each.map === map && each.allows(certificateName, role));
  }
}

function matchesType({ type }: Rule, { address, tls }: HbaClient): boolean {
  if (type === 'hostgssenc' || (type === 'local') !== (address === 'unix')) return false;
  return type !== (tls ? 'hostnossl' : 'hostssl');
}

/** Undefined where the answer depends on memberships that were not given. */
type Match = boolean | undefined;

function matchesUser({ users }: Rule, { user }: HbaClient, groups?: ReadonlySet<string>): Match {
  if (users.names.has(user)) return true;
  return users.groups.length > 0 && groups && users.groups.some((name) => groups.has(name));
}

function matchesDatabase(
  { databases }: Rule,
  client: HbaClient,
  groups?: ReadonlySet<string>,
): Match {
  const { database, user, physicalReplication } = client;
  if (physicalReplication) return databases.replication;
  if (databases.sameUser && database === user) return true;
  // A rule for one of the console's names must not be avoided by using the other.
  const names = CONSOLE_DATABASES.includes(database) ? CONSOLE_DATABASES : [database];
  if (names.some((name) => databases.names.has(name))) return true;
  return databases.sameRole && groups?.has(database);
}

function matchesAddress({ network }: Rule, address: Address | undefined): boolean {
  if (network === 'all') return true;
  if (!address) return false;
  if (typeof network !== 'string') return contains(network, address);
  const own = ownNetworks(network === 'samehost' ? 'address' : 'cidr');
  return own.some((each) => contains(each, address));
}

/** Reads `auth.hba_file` and `auth.ident_file`. Throws a ConfigError with every line at fault. */
export function loadAccessRules(config: Config): AccessRules {
  const { auth, listen } = config;
  const mappings: Mapping[] = [];
  const identProblems =
    auth.ident_file === undefined
      ? []
      : readEntries(auth.ident_file, (fields) => mappings.push(parseMapping(fields)));
  const maps = new Set(mappings.map(({ map }) => map));

  const rules: (Rule & HbaDecision)[] = [];
  const warnings: Problem[] = [];
  let problems: Problem[] = [];
  if (auth.hba_file !== undefined) {
    problems = readEntries(auth.hba_file, (fields, { file, line }) => {
      const rule = parseRule(fields);
      if (rule.clientcert && listen.tls?.ca_file === undefined) {
        throw new LineError('client certificates cannot be checked without listen.tls.ca_file');
      }
      if (rule.map !== undefined && !maps.has(rule.map) && identProblems.length === 0) {
        throw new LineError(`auth.ident_file has no map "${rule.map}"`);
      }
      const message = warnings.length < MAX_BAD_LINES && warningAbout(rule, config);
      if (message) warnings.push({ file, line, message });
      rules.push({ ...rule, source: `${file}:${line}` });
    });
    if (rules.length + problems.length === 0) {
      problems.push({ file: auth.hba_file, message: 'there is no rule, so nobody could log in' });
    }
  }

  problems = problems.concat(identProblems);
  if (problems.length > 0) throw new ConfigError(problems);
  if (auth.hba_file !== undefined) return new AccessRules(rules, mappings, warnings);
  const { method = 'scram-sha-256' } = auth;
  const clientcert = method === 'cert' ? 'verify-full' : undefined;
  return new AccessRules({ method, clientcert, source: 'auth.method' }, mappings);
}

function warningAbout(
  { type, unsupported, users, databases }: Rule,
  config: Config,
): string | undefined {
  if (type === 'hostgssenc')
    return 'GSSAPI encryption is not supported, so this rule matches nobody';
  if (unsupported) return `${unsupported}, so the logins that match this rule are refused`;
  if (users.groups.length === 0 && !databases.sameRole) return undefined;
  if (config.auth.query || resolveEntries(config).some(({ auth_query }) => auth_query))
    return undefined;
  return 'memberships cannot be read without auth.query, so the logins that reach this rule are refused';
}

/** One line of an ident file: which certificate names may log in as which roles. */
export interface Mapping {
  readonly map: string;
  allows(certificateName: string, role: string): boolean;
}

export function parseMapping(fields: readonly HbaField[]): Mapping {
  const map = single(fields[0], 'map name').text;
  const system = single(fields[1], 'certificate name').text;
  const target = single(fields[2], 'role');
  if (fields.length > 3) {
    throw new LineError('more than three fields; quote a name that has spaces');
  }
  const { names: roles, groups } = parseUsers([target]);
  if (groups.length > 0) {
    throw new LineError(`a map cannot use memberships; put ${target.text} in the HBA rule`);
  }
  if (!system.startsWith('/')) {
    return { map, allows: (name, role) => name === system && roles.has(role) };
  }

  const pattern = new Pattern(system.slice(1));
  if (target.text.startsWith('/') || !target.text.includes('\\1')) {
    return { map, allows: (name, role) => pattern.matches(name) && roles.has(role) };
  }
  const firstGroup = new FirstGroup(pattern);
  return {
    map,
    // What a certificate says is only ever a name, never a keyword or a pattern.
    allows(name, role) {
      const group = firstGroup.of(name);
      return group !== undefined && target.text.replace('\\1', () => group) === role;
    },
  };
}
