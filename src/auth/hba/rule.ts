import { type DatabaseList, type NameList, parseDatabases, parseUsers } from './names.js';
import { type Network, parseAddress, parseNetwork } from '../../net/networks.js';
import { type Field, isKeyword, LineError, single } from './tokens.js';

const CONNECTION_TYPES = ['local', 'host', 'hostssl', 'hostnossl', 'hostnogssenc'] as const;
const METHODS = ['scram-sha-256', 'cert', 'cert-scram-sha-256', 'md5', 'trust', 'reject'] as const;
const ADDRESS_KEYWORDS = ['all', 'samehost', 'samenet'] as const;
const CLEARTEXT_METHODS = ['password', 'ldap', 'pam', 'radius', 'bsd'];

export type RuleMethod = (typeof METHODS)[number];

/** What a rule asks of a client. */
export interface Demand {
  readonly method: RuleMethod;
  readonly clientcert?: 'verify-ca' | 'verify-full';
  /** Which name of the certificate counts. The common name by default. */
  readonly clientname?: 'CN' | 'DN';
  readonly map?: string;
}

export interface Rule extends Demand {
  readonly type: (typeof CONNECTION_TYPES)[number];
  readonly databases: DatabaseList;
  readonly users: NameList;
  readonly network: Network | (typeof ADDRESS_KEYWORDS)[number];
}

export function parseRule(fields: readonly Field[]): Rule {
  const rest = [...fields];
  const type = parseType(single(rest.shift(), 'connection type').text);
  const [databases, users] = rest.splice(0, 2);
  if (!databases || !users) {
    throw new LineError(`the line ends before the ${databases ? 'user' : 'database'}`);
  }
  const network = type === 'local' ? 'all' : takeNetwork(rest);
  const method = parseMethod(single(rest.shift(), 'method').text);
  const options = rest.flat().map((option) => option.text);
  const demand = parseDemand(method, options);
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
  if (text === 'hostgssenc') throw new LineError('GSSAPI encryption is not supported; use hostssl');
  throw new LineError(`"${text}" is no connection type; expected ${CONNECTION_TYPES.join(', ')}`);
}

function takeNetwork(rest: Field[]): Rule['network'] {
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
  const reason = CLEARTEXT_METHODS.includes(text)
    ? 'has clients send their password in clear'
    : 'is not supported';
  throw new LineError(`the method "${text}" ${reason}; expected ${METHODS.join(', ')}`);
}

function parseDemand(method: RuleMethod, options: readonly string[]): Demand {
  const byCertificate = method === 'cert' || method === 'cert-scram-sha-256';
  let clientcert: Demand['clientcert'] = byCertificate ? 'verify-full' : undefined;
  let clientname: Demand['clientname'];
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
