// Loads a configuration together with the files that it names, whose formats src/config does not
// know. `loadChecked` is the entry point, and `warningsOf` lists what is valid but doubtful.

import { loadAccessRules } from '../auth/hba/rules.js';
import { loadMockSecret } from '../auth/mock.js';
import { loadToken } from '../auth/sources/http.js';
import { loadUserlist } from '../auth/sources/userlist.js';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { ConfigError, formatProblem, type KeyPath, type Problem } from '../config/error.js';
import type { ListenFlags } from '../config/flags.js';
import { loadConfig, readFileOf } from '../config/load.js';
import type { Config, SecretConfig, ServerTls } from '../config/model.js';
import { entryOf, hasSecret, resolveEntries, writtenAt } from '../config/resolve.js';
import { formatWarning, warningsAbout } from '../config/warnings.js';
import { loadTlsIdentity } from '../net/tls-accept.js';
import { createContext, readTlsFilesSync } from '../net/tls.js';
import { parseKeys } from '../scram/index.js';
import { MAX_PASSWORD_FILE_BYTES, passwordIn } from '../server/secret.js';

type Check = readonly [key: KeyPath, load: () => unknown];

/** The one way in for `check`, `doctor`, start-up and reload, so that they agree on what is valid. */
export function loadChecked(path: string, flags: ListenFlags = {}): Config {
  return withFilePasswords(loadConfig(path, { ...flags, checkFiles }));
}

/** Gives every file and key to the loader that will use it, and starts nothing. */
export function checkFiles(config: Config): Problem[] {
  return [...checksOf(config)].flatMap(([key, load]) => {
    try {
      load();
      return [];
    } catch (error) {
      const problems = error instanceof ConfigError ? error.problems : undefined;
      const prefix = `${key.join('.')}: `;
      return (problems ?? [{ message: messageOf(error) }]).map((each: Problem) =>
        each.file === undefined ? { key, message: each.message.replace(prefix, '') } : each,
      );
    }
  });
}

/** What `check` warns of, for operators who never run `check`. */
export function warningsOf(config: Config): string[] {
  const reasons = [...warningsAbout(config)].map(formatWarning);
  return [...reasons, ...fileWarnings(config).map(formatProblem)];
}

export function logWarnings(config: Config, log: Logger, reasons = warningsOf(config)): void {
  for (const reason of reasons) {
    log.warn({ reason }, 'the configuration may not do what you meant');
  }
}

/** Lines of the userlist and the HBA file that load, but may not do what their author meant. */
export function fileWarnings(config: Config): Problem[] {
  const { file } = config.auth;
  const loaders = [() => (file ? loadUserlist(file) : undefined), () => loadAccessRules(config)];
  return loaders.flatMap((load) => {
    try {
      return load()?.warnings ?? [];
    } catch (error) {
      // Whoever goes on to use the file reports this.
      if (error instanceof ConfigError) return [];
      throw error;
    }
  });
}

function* checksOf(config: Config): Generator<Check> {
  const { tls } = config.listen;
  const { file, mock_secret_file, http } = config.auth;
  const token = http?.token_file;
  if (tls) yield [['listen', 'tls'], () => loadTlsIdentity(tls)];
  if (file) yield [['auth', 'file'], () => loadUserlist(file)];
  if (token) yield [['auth', 'http', 'token_file'], () => loadToken(token)];
  if (mock_secret_file)
    yield [['auth', 'mock_secret_file'], () => loadMockSecret(mock_secret_file)];
  yield [['auth', 'hba_file'], () => loadAccessRules(config)];
  yield* serverTlsChecks(config);

  yield* secretChecks(['auth', 'query'], config.auth.query);
  for (const section of ['clusters', 'databases'] as const) {
    for (const [name, entry] of Object.entries<Config[typeof section][string]>(config[section])) {
      yield* secretChecks([section, name, 'auth_query'], entry.auth_query);
    }
  }
  for (const section of ['databases', 'users'] as const) {
    for (const [name, entry] of Object.entries<SecretConfig>(config[section])) {
      yield* secretChecks([section, name], entry);
    }
  }
}

function* serverTlsChecks(config: Config): Generator<Check> {
  const seen = new Set<string>();
  for (const database of resolveEntries(config)) {
    const sections: [KeyPath, ServerTls | undefined][] = [
      [writtenAt(config, database, 'tls'), database.tls],
      [[...writtenAt(config, database, 'auth_query'), 'tls'], database.auth_query?.tls],
    ];
    for (const [key, tls] of sections) {
      const identity = JSON.stringify([tls?.ca_file, tls?.cert_file, tls?.key_file, tls?.ciphers]);
      if (!tls || tls.mode === 'disable' || seen.has(identity)) continue;
      seen.add(identity);
      yield [key, () => createContext(tls, readTlsFilesSync(tls))];
    }
  }
}

function* secretChecks(
  key: KeyPath,
  { scram_keys, password_file }: SecretConfig = {},
): Generator<Check> {
  if (scram_keys) yield [[...key, 'scram_keys'], () => parseKeys(scram_keys)];
  if (!password_file) return;
  const fileKey = [...key, 'password_file'];
  const read = (): string => readFileOf(fileKey.join('.'), password_file, MAX_PASSWORD_FILE_BYTES);
  yield [fileKey, () => passwordIn(read(), password_file)];
}

/** Each role's password or MD5 hash. A SCRAM verifier cannot log in to a server, and is undefined. */
export function serverPasswordsIn(userlist: string): Map<string, string | undefined> {
  const passwords = new Map<string, string | undefined>();
  for (const [role, { secret }] of loadUserlist(userlist)) {
    if (secret?.kind === 'verifier') passwords.set(role, undefined);
    else if (secret) passwords.set(role, secret.kind === 'md5' ? secret.hash : secret.password);
  }
  return passwords;
}

/** Applies `auth.server_passwords_from_file`: the result reads as if the passwords were written in it. */
export function withFilePasswords(config: Config): Config {
  const { file, server_passwords_from_file: wanted } = config.auth;
  if (!wanted || file === undefined) return config;
  const passwords = serverPasswordsIn(file);

  const users = new Map(Object.entries(config.users));
  for (const [role, password] of passwords) {
    const own = entryOf(config.users, role);
    if (password === undefined || role === '*' || hasSecret(own)) continue;
    users.set(role, { ...own, password });
  }

  const databases = new Map(Object.entries(config.databases));
  for (const { entry, auth_query: query } of resolveEntries(config)) {
    const password = query && !hasSecret(query) ? passwords.get(query.user) : undefined;
    if (password === undefined) continue;
    const own = databases.get(entry)!;
    databases.set(entry, { ...own, auth_query: { ...own.auth_query, password } });
  }
  return { ...config, users: Object.fromEntries(users), databases: Object.fromEntries(databases) };
}
