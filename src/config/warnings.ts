// `warningsAbout` finds what is valid in a configuration but unlikely to work. `check` prints the
// warnings, and a start or a reload logs them.

import { existsSync } from 'node:fs';
import { CAN_REUSE_PORT } from '../base/node.js';
import { formatKey, type KeyPath, type Warning } from './error.js';
import { excessGuarantees, poolsInFile } from './guarantees.js';
import type { Config } from './model.js';
import { consoleAuthDatabase, resolveEntries } from './resolve.js';
import { hasVariable } from './variables.js';

const LOOPBACK = /^(localhost|::1|127\.[\d.]+)$/;

export function formatWarning({ key, message, fix }: Warning): string {
  return `${formatKey(key)}: ${message}; ${fix}`;
}

export function* warningsAbout(config: Config): Generator<Warning> {
  const { auth, admin, listen } = config;
  const databases = resolveEntries(config);
  if (databases.length === 0) {
    yield { key: ['databases'], message: 'there is none', fix: 'add an entry' };
  }
  const ownVerifiers = auth.file !== undefined || auth.http !== undefined;
  const unvouched = databases.filter((each) => !each.auth_query).map(({ entry }) => `"${entry}"`);
  const needsSource = auth.known_roles_only || (auth.method !== 'trust' && auth.method !== 'cert');
  if (!ownVerifiers && !auth.learn && unvouched.length > 0 && needsSource) {
    yield {
      key: ['auth'],
      message: `no source has the passwords for ${unvouched.slice(0, 5).join(', ')}`,
      fix: 'set auth.query, auth.file, auth.http or auth.learn',
    };
  }
  const hasConsoleUsers = admin.users.length + admin.stats_users.length > 0;
  if (hasConsoleUsers && !ownVerifiers && databases.length > 0 && !consoleAuthDatabase(config)) {
    yield {
      key: ['admin'],
      message: "there are several servers or lookups, and none vouches for the console's users",
      fix: 'set admin.auth_database, or list them in auth.file',
    };
  }
  if (auth.learn && !listen.tls && !listen.host.every((host) => LOOPBACK.test(host))) {
    yield {
      key: ['auth', 'learn'],
      message: 'without TLS, only clients on this machine can be asked for their password',
      fix: 'give --tls-cert and --tls-key, or set listen.tls',
      doubtful: true,
    };
  }
  if (listen.unix_socket_dir !== undefined && !existsSync(listen.unix_socket_dir)) {
    yield {
      key: ['listen', 'unix_socket_dir'],
      message: `${listen.unix_socket_dir} does not exist on this machine`,
      fix: 'create it before scrampool starts',
    };
  }
  if (listen.reuse_port && !CAN_REUSE_PORT) {
    yield {
      key: ['listen', 'reuse_port'],
      message: `Node ${process.versions.node} on ${process.platform} cannot share a port, so a second process will not start`,
      fix: "use Node 22.12 or later on Linux, or systemd's socket activation",
    };
  }
  const slips = [...slipsIn(config), ...excessGuarantees(config, poolsInFile(config))];
  for (const slip of slips) yield { ...slip, doubtful: true };
}

const MAX_SLIPS = 100;
const QUOTED_PART = /"[^"]*"/g;
const TYPOGRAPHIC_QUOTES = /^[“”„‘’].*[“”‘’]$/s;

/**
 * Names, as keys or in lists, that are valid and will match nothing. A limit, a right or a stateful
 * function would then be missing without any error. Other slips fail by themselves.
 */
export function slipsIn(config: Config): Warning[] {
  const slips: Warning[] = [];
  for (const slip of walk(config, [])) {
    if (slips.push(slip) === MAX_SLIPS) break;
  }
  return slips;
}

function* walk(node: unknown, key: KeyPath): Generator<Warning> {
  if (typeof node === 'string') yield* inValue(node, key);
  if (!(node instanceof Object)) return;
  for (const [name, child] of Object.entries(node)) {
    const below = [...key, Array.isArray(node) ? Number(name) : name];
    yield* inQuotes(name, below);
    if (hasVariable(name)) {
      yield { key: below, message: 'variables are replaced only in values', fix: 'write the name' };
    }
    yield* walk(child, below);
  }
}

function* inValue(text: string, key: KeyPath): Generator<Warning> {
  if (typeof key.at(-1) !== 'number') return;
  yield* inQuotes(text, key);
  const isFunction = key.at(-2) === 'stateful_functions';
  const bare = isFunction ? text.replace(QUOTED_PART, 'x') : text;
  if (bare.includes(',') && !bare.includes('(')) {
    yield { key, message: 'this is one item, comma and all', fix: 'write several as [a, b]' };
  } else if (isFunction && /[()]|[^.\s]\s+[^.\s]/.test(bare)) {
    const message = "this is no function's name, so what the function sets can reach other clients";
    yield { key, message, fix: 'write name or schema.name, without parentheses' };
  }
}

function* inQuotes(text: string, key: KeyPath): Generator<Warning> {
  if (!TYPOGRAPHIC_QUOTES.test(text)) return;
  yield { key, message: 'its typographic quotes count as part of it', fix: 'use plain quotes' };
}
