import { loadUserlist } from '../auth/sources/verifier-file.js';
import type { Config } from '../config/model.js';
import { entryOf, hasSecret, resolveEntries } from '../config/resolve.js';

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
