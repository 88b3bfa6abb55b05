// The configuration as the console sees it. `listSettings` gives the rows of SHOW CONFIG, and
// `applySetting` the configuration after a SET.

import { formatAddress, type HostAddress } from './address.js';
import { crossCheck } from './cross-checks.js';
import { ConfigError } from './error.js';
import type { Config } from './model.js';
import { OUTLINE, outlineAt, valuesUnder, type ValueOutline } from './outline.js';
import {
  adviceFor,
  PER_DATABASE_SETTINGS,
  SHARED_SETTINGS,
  TRANSLATED_SETTINGS,
} from './pgbouncer-names.js';
import { entryOf, isPattern, resolveDatabase } from './resolve.js';
import { formatDuration, formatSize, splitList } from './schema/values.js';
import { didYouMean } from './suggest.js';
import { setAt, valueAt } from './tree.js';

// Single settings by name, for the console's SHOW CONFIG and SET.

export interface Setting {
  /** PgBouncer's name where there is one, else our dotted key. */
  readonly name: string;
  /** Our dotted key. */
  readonly key: string;
  readonly value: string;
  readonly default: string;
  readonly settable: boolean;
}

/** A URL may hold a token. */
const SECRET = /\.(password|scram_keys|url)$/;
/** Only a reload reads files, and only the file decides whom the proxy trusts. */
const SETTABLE = [
  'admin.stats_users',
  'admin.users',
  'auth.cache',
  'auth.disconnect_revoked',
  'databases',
  'http.pool_labels',
  'listen.application_name_add_host',
  'listen.ignore_startup_parameters',
  'listen.login_timeout',
  'listen.max_clients',
  'listen.tcp_keepalive',
  'log.level',
  'log.long_idle_transaction',
  'log.long_pin',
  'log.long_query',
  'log.long_wait',
  'memory_budget',
  'pool',
  'shutdown',
  'timeouts',
  'users',
];

const KEYS: ReadonlyMap<string, string> = new Map([
  ...valuesUnder(OUTLINE)
    .map(([key]) => key.join('.'))
    .filter((key) => !SECRET.test(key))
    .map((key) => [key, key] as const),
  ...SHARED_SETTINGS,
  ...[...PER_DATABASE_SETTINGS].map(([name, key]) => [name, `databases.*.${key}`] as const),
]);

/** One database's or role's limit, as in `users.Ann.pool.size`. The name may hold dots itself. */
const OWN_LIMIT =
  /^(databases|users)\.(.+)\.(max_clients|max_server_connections|(?:pool|timeouts)\.\w+)$/is;

/** Every setting outside `clusters`, `databases` and `users`, but no secret. */
export function listSettings(config: Config): Setting[] {
  const renamed = new Set(SHARED_SETTINGS.values());
  const names = [...KEYS.keys()].filter((name) => !renamed.has(name)).sort();
  return names.map((name) => {
    const key = KEYS.get(name)!;
    const outline = outlineAt(key.split('.')) as ValueOutline;
    const limit = /^(users|databases)\./.test(key);
    const fallback = limit ? 0 : outline.schema.safeParse(undefined).data;
    const values = targetsOf(config, name).map((each) => valueAt(config, each));
    const value = new Set(values).size === 1 ? values[0] : undefined;
    const print = (each: unknown): string => printValue(each, outline.type, name !== key);
    return {
      name,
      key,
      value: print(limit ? (value ?? 0) : value),
      default: print(fallback),
      settable: isSettable(key),
    };
  });
}

/** A copy of the configuration with one setting changed. */
export function applySetting(config: Config, written: string, text: string): Config {
  const name = written.toLowerCase();
  if (name === 'verbose' && /^\d+$/.test(text)) {
    return applySetting(config, 'log.level', Number(text) > 0 ? 'debug' : 'info');
  }
  const changed = structuredClone(config);
  const own = ownLimitOf(written);
  const { schema, type } = outlineAt(own ?? settableKey(name)) as ValueOutline;
  const parsed = schema.safeParse(type.startsWith('list') ? splitList(text) : text);
  if (!parsed.success) throw new ConfigError(`${written}: ${parsed.error.issues[0]!.message}`);
  if (own?.[0] === 'databases') giveOwnEntry(changed, config, own[1]!);
  for (const target of own ? [own] : targetsOf(config, name)) setAt(changed, target, parsed.data);
  const problems = [...crossCheck(changed)];
  if (problems.length > 0) throw new ConfigError(problems);
  return changed;
}

/** The value of a SET as the log may have it: not if it is SQL, or could be a secret. */
export function settingForLog(written: string, text: string): string | undefined {
  const key = KEYS.get(written.toLowerCase());
  const path = key && isSettable(key) ? key.split('.') : ownLimitOf(written);
  const outline = path && outlineAt(path);
  return outline?.kind === 'value' && outline.type !== 'SQL' ? text : undefined;
}

function ownLimitOf(written: string): string[] | undefined {
  const [, section, name, key] = OWN_LIMIT.exec(written) ?? [];
  if (name === undefined || name === '__proto__') return undefined;
  const path = [section!.toLowerCase(), name, ...key!.toLowerCase().split('.')];
  return outlineAt(path) ? path : undefined;
}

function settableKey(name: string): string[] {
  const key = KEYS.get(name);
  if (key === undefined) throw new ConfigError(whyUnknown(name));
  if (!isSettable(key)) throw new ConfigError(`${name} can only be changed in the file`);
  return key.split('.');
}

/** A database that only a pattern matches gets a copy of that entry, so that no other one changes. */
function giveOwnEntry(changed: Config, config: Config, name: string): void {
  if (entryOf(config.databases, name)) return;
  const database = isPattern(name) ? undefined : resolveDatabase(config, name);
  if (!database) throw new ConfigError(`database "${name}" is not configured`);
  const pattern = structuredClone(config.databases[database.entry]);
  setAt(changed, ['databases', name], { ...pattern, dbname: database.dbname, copied: true });
}

function isSettable(key: string): boolean {
  return SETTABLE.some((each) => key === each || key.startsWith(`${each}.`));
}

function whyUnknown(name: string): string {
  if (/^(databases|users)\./.test(name)) {
    return 'for one database or role, SET takes max_clients, max_server_connections, and the keys of pool and timeouts';
  }
  const ours = TRANSLATED_SETTINGS.get(name);
  if (ours) return `${name} has no direct equivalent: see ${ours}`;
  const advice = adviceFor(name);
  if (advice) return `${name} has no equivalent: ${advice}`;
  return `unknown setting "${name}"${didYouMean(name, KEYS.keys())}`;
}

function targetsOf(config: Config, name: string): string[][] {
  const perDatabase = PER_DATABASE_SETTINGS.get(name);
  if (perDatabase === undefined) return [KEYS.get(name)!.split('.')];
  return Object.keys(config.databases).map((entry) => ['databases', entry, perDatabase]);
}

/** Under PgBouncer's name a value has PgBouncer's form: seconds, and 1 or 0. */
function printValue(value: unknown, type: string, asPgBouncer: boolean): string {
  if (Array.isArray(value)) return value.join(',');
  if (typeof value === 'boolean') return String(asPgBouncer ? Number(value) : value);
  if (typeof value === 'string') return value;
  if (typeof value !== 'number') return value ? formatAddress(value as HostAddress) : '';
  if (type === 'duration') return asPgBouncer ? String(value / 1000) : formatDuration(value);
  if (type.startsWith('size')) return formatSize(value);
  return type === 'octal mode' ? `0${value.toString(8)}` : String(value);
}
