// One line of an HBA file. `parseRule` turns its fields into a `Rule`, or throws a `LineError`.

import { MAX_NAME_BYTES } from '../../base/bytes.js';
import { parseAddress, parseNetwork, type Network } from '../../net/addresses.js';
import { Pattern } from './pattern.js';
import { isKeyword, LineError, single, type HbaField, type HbaToken } from './reader.js';

const CONNECTION_TYPES = [
  'local',
  'host',
  'hostssl',
  'hostnossl',
  'hostnogssenc',
  'hostgssenc',
] as const;
const METHODS = ['scram-sha-256', 'cert', 'cert-scram-sha-256', 'md5', 'trust', 'reject'] as const;
const ADDRESS_KEYWORDS = ['all', 'samehost', 'samenet'] as const;
const CLEARTEXT_METHODS = ['password', 'ldap', 'pam', 'radius', 'bsd'];
const OTHER_METHODS = ['peer', 'ident', 'gss', 'sspi', 'oauth'];

export type RuleMethod = (typeof METHODS)[number];

/** What a rule asks of a client. */
export interface RuleDemand {
  readonly method: RuleMethod;
  readonly clientcert?: 'verify-ca' | 'verify-full';
  /** Which name of the certificate counts. The common name by default. */
  readonly clientname?: 'CN' | 'DN';
  readonly map?: string;
  /** Why the method that is written cannot be used. The rule then rejects what it matches. */
  readonly unsupported?: string;
}

export interface Rule extends RuleDemand {
  readonly type: (typeof CONNECTION_TYPES)[number];
  readonly databases: DatabaseList;
  readonly users: UserList;
  readonly network: Network | (typeof ADDRESS_KEYWORDS)[number];
}

export function parseRule(fields: readonly HbaField[]): Rule {
  const rest = [...fields];
  const type = parseType(single(rest.shift(), 'connection type').text);
  const [databases, users] = rest.splice(0, 2);
  if (!databases || !users) {
    throw new LineError(`the line ends before the ${databases ? 'user' : 'database'}`);
  }
  const network = type === 'local' ? 'all' : takeNetwork(rest);
  const method = single(rest.shift(), 'method').text;
  const options = rest.flat().map((option) => option.text);
  const demand = lackedMethod(method) ?? parseDemand(parseMethod(method), options);
  if (demand.clientcert && type !== 'hostssl') {
    throw new LineError('only a hostssl rule can ask for a client certificate');
  }
  return {
    type,
    databases: parseDatabases(databases),
    users: parseUsers(users),
    network,
    ...demand,
  };
}

function parseType(text: string): Rule['type'] {
  const type = CONNECTION_TYPES.find((each) => each === text);
  if (type) return type;
  throw new LineError(`"${text}" is no connection type; expected ${CONNECTION_TYPES.join(', ')}`);
}

function takeNetwork(rest: HbaField[]): Rule['network'] {
  const token = single(rest.shift(), 'address');
  const keyword = ADDRESS_KEYWORDS.find((each) => isKeyword(token, each));
  if (keyword) return keyword;

  const network = parseNetwork(token.text);
  if (!network) {
    throw new LineError(
      `"${token.text}" is no address; expected a network such as 10.0.0.0/8, an address and a mask, or ${ADDRESS_KEYWORDS.join(', ')}. Host names are not supported`,
    );
  }
  if (network.bits === 128 && network.value >> 32n === 0xffffn) {
    throw new LineError(`"${token.text}" can never match; write it as an IPv4 address`);
  }
  if (token.text.includes('/')) return network;

  const mask = parseAddress(single(rest.shift(), 'mask').text);
  if (mask?.bits !== network.bits) {
    throw new LineError(
      `${token.text} needs a mask of its own family, or a prefix such as /${network.bits}`,
    );
  }
  return { ...network, mask: mask.value };
}

function parseMethod(text: string): RuleMethod {
  const method = METHODS.find((each) => each === text);
  if (method) return method;
  throw new LineError(`"${text}" is no method; expected ${METHODS.join(', ')}`);
}

/** Skipping such a rule would hand its clients to a later one, which may ask for less. */
function lackedMethod(text: string): RuleDemand | undefined {
  const inClear = CLEARTEXT_METHODS.includes(text);
  if (!inClear && !OTHER_METHODS.includes(text)) return undefined;
  const reason = inClear ? ', because it has clients send their password in clear' : '';
  return { method: 'reject', unsupported: `the method "${text}" is not supported${reason}` };
}

function parseDemand(method: RuleMethod, options: readonly string[]): RuleDemand {
  const byCertificate = method === 'cert' || method === 'cert-scram-sha-256';
  let clientcert: RuleDemand['clientcert'] = byCertificate ? 'verify-full' : undefined;
  let clientname: RuleDemand['clientname'];
  let map: string | undefined;
  const seen = new Set<string>();
  for (const option of options) {
    // Values are not repeated in messages: those of other methods hold passwords.
    const [, name, value] = /^([^=]+)=(.+)$/s.exec(option) ?? [];
    if (name === undefined) throw new LineError('after the method, expected only name=value');
    if (seen.has(name)) throw new LineError(`the option ${name} is given twice`);
    seen.add(name);
    if (name === 'map') {
      map = value;
    } else if (name === 'clientcert') {
      if (value !== 'verify-full' && (value !== 'verify-ca' || byCertificate)) {
        const allowed = byCertificate ? `verify-full with ${method}` : 'verify-ca or verify-full';
        throw new LineError(`clientcert must be ${allowed}`);
      }
      clientcert = value;
    } else if (name === 'clientname') {
      if (value !== 'CN' && value !== 'DN') throw new LineError('clientname must be CN or DN');
      clientname = value;
    } else {
      throw new LineError(
        `the option ${name} is not supported; expected clientcert, clientname, map`,
      );
    }
  }
  if ((map ?? clientname) !== undefined && clientcert !== 'verify-full') {
    throw new LineError(
      'map and clientname need the method cert or cert-scram-sha-256, or clientcert=verify-full',
    );
  }
  return { method, clientcert, clientname, map };
}

const DATABASE_KEYWORDS = ['all', 'sameuser', 'replication', 'samerole', 'samegroup'];

/** Names, regular expressions and `all`. */
export class NameList {
  private readonly names = new Set<string>();
  private readonly patterns: Pattern[] = [];
  private all = false;

  add(token: HbaToken): void {
    if (isKeyword(token, 'all')) this.all = true;
    else if (token.text.startsWith('/')) this.patterns.push(new Pattern(token.text.slice(1)));
    else this.names.add(checkedName(token.text));
  }

  has(name: string): boolean {
    return this.all || this.names.has(name) || this.patterns.some((each) => each.matches(name));
  }
}

export interface DatabaseList {
  readonly names: NameList;
  readonly sameUser: boolean;
  /** The client must be a member of the role that has the database's name. */
  readonly sameRole: boolean;
  /** Physical replication, which nothing else matches. */
  readonly replication: boolean;
}

export interface UserList {
  readonly names: NameList;
  /** Roles written as `+name`, whose members match. */
  readonly groups: readonly string[];
}

export function parseUsers(field: HbaField): UserList {
  const users = { names: new NameList(), groups: [] as string[] };
  for (const token of field) {
    refuseMiswritten(token, ['all']);
    if (token.quoted || !token.text.startsWith('+')) users.names.add(token);
    else if (token.text === '+') throw new LineError('expected the name of a role right after +');
    else users.groups.push(checkedName(token.text.slice(1)));
  }
  return users;
}

export function parseDatabases(field: HbaField): DatabaseList {
  const list = { names: new NameList(), sameUser: false, sameRole: false, replication: false };
  for (const token of field) {
    refuseMiswritten(token, DATABASE_KEYWORDS);
    if (isKeyword(token, 'samerole') || isKeyword(token, 'samegroup')) list.sameRole = true;
    else if (isKeyword(token, 'sameuser')) list.sameUser = true;
    else if (isKeyword(token, 'replication')) list.replication = true;
    else list.names.add(token);
  }
  return list;
}

/** PostgreSQL takes `ALL` for a name, so a `reject` rule written that way would stop nobody. */
function refuseMiswritten({ text, quoted }: HbaToken, keywords: readonly string[]): void {
  const lower = text.toLowerCase();
  if (!quoted && lower !== text && keywords.includes(lower)) {
    throw new LineError(
      `${text} is ambiguous: write ${lower} for the keyword, "${text}" for a name`,
    );
  }
}

function checkedName(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw new LineError(`"${name}" can never match: names end at 63 bytes`);
}
