import { ConfigError, type Problem } from '../../config/error.js';
import type { Config } from '../../config/model.js';
import { CONSOLE_DATABASES } from '../../config/resolve.js';
import { type Mapping, parseMapping } from './ident.js';
import { type Address, contains, ownNetworks, parseAddress } from '../../net/networks.js';
import { readEntries } from './reader.js';
import { type Demand, parseRule, type Rule } from './rule.js';
import { LineError } from './tokens.js';

export interface Applicant {
  /** An IP address, or `unix`. */
  readonly address: string;
  readonly tls: boolean;
  readonly user: string;
  /** The name that the client asked for. */
  readonly database: string;
  readonly physicalReplication: boolean;
}

export interface Decision extends Demand {
  /** Where the rule is written, for the log. */
  readonly source: string;
}

export class AccessRules {
  constructor(
    /** The file's rules, or else the one decision for everyone. */
    private readonly rules: (Rule & Decision)[] | Decision,
    private readonly mappings: readonly Mapping[],
  ) {}

  /** The first rule that matches. */
  decide(applicant: Applicant): Decision | undefined {
    if (!Array.isArray(this.rules)) return this.rules;
    const address = parseAddress(applicant.address);
    return this.rules.find(
      (rule) =>
        matchesType(rule, applicant) &&
        matchesDatabase(rule, applicant) &&
        rule.users.has(applicant.user) &&
        matchesAddress(rule, address),
    );
  }

  certifies({ map }: Demand, certificateName: string, role: string): boolean {
    if (map === undefined) return certificateName === role;
    return this.mappings.some((each) => each.map === map && each.allows(certificateName, role));
  }
}

function matchesType({ type }: Rule, { address, tls }: Applicant): boolean {
  if ((type === 'local') !== (address === 'unix')) return false;
  return type !== (tls ? 'hostnossl' : 'hostssl');
}

function matchesDatabase({ databases }: Rule, applicant: Applicant): boolean {
  const { database, user, physicalReplication } = applicant;
  if (physicalReplication) return databases.replication;
  if (databases.sameUser && database === user) return true;
  // A rule for one of the console's names must not be avoided by using the other.
  if (!CONSOLE_DATABASES.includes(database)) return databases.names.has(database);
  return CONSOLE_DATABASES.some((name) => databases.names.has(name));
}

function matchesAddress({ network }: Rule, address: Address | undefined): boolean {
  if (network === 'all') return true;
  if (!address) return false;
  if (typeof network !== 'string') return contains(network, address);
  const own = ownNetworks(network === 'samehost' ? 'address' : 'cidr');
  return own.some((each) => contains(each, address));
}

/** Reads `auth.hba_file` and `auth.ident_file`. Throws a ConfigError with every line at fault. */
export function loadAccessRules({ auth, listen }: Config): AccessRules {
  const mappings: Mapping[] = [];
  const identProblems =
    auth.ident_file === undefined
      ? []
      : readEntries(auth.ident_file, (fields) => mappings.push(parseMapping(fields)));
  const maps = new Set(mappings.map(({ map }) => map));

  const rules: (Rule & Decision)[] = [];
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
      rules.push({ ...rule, source: `${file}:${line}` });
    });
    if (rules.length + problems.length === 0) {
      problems.push({ file: auth.hba_file, message: 'there is no rule, so nobody could log in' });
    }
  }

  problems = problems.concat(identProblems);
  if (problems.length > 0) throw new ConfigError(problems);
  if (auth.hba_file !== undefined) return new AccessRules(rules, mappings);
  const { method = 'scram-sha-256' } = auth;
  const clientcert = method === 'cert' ? 'verify-full' : undefined;
  return new AccessRules({ method, clientcert, source: 'auth.method' }, mappings);
}
