import { splitList } from '../config/schema/values.js';
import type { Draft } from './draft.js';

const CIPHER_SHORTCUTS = /^(default|secure|compat|legacy|insecure|all|normal|fast)$/i;

export function convertClientTls(draft: Draft): void {
  const key = ['listen', 'tls'];
  const setting = draft.take('client_tls_sslmode');
  const mode = setting?.value.toLowerCase() ?? 'disable';
  if (!setting || mode === 'disable') return dropAll(draft, 'client_tls');
  if (!/^(allow|prefer|require|verify-ca|verify-full)$/.test(mode)) {
    return draft.reject(setting, "expected one of libpq's sslmode values");
  }
  draft.set([...key, 'mode'], /^(allow|prefer)$/.test(mode) ? 'allow' : 'require');
  for (const name of ['cert_file', 'key_file', 'ca_file']) {
    draft.copy(draft.take(`client_tls_${name}`), [...key, name]);
  }
  if (mode.startsWith('verify')) draft.set([...key, 'require_client_cert'], true);
  convertProtocols(draft, 'client', key);
}

/** PgBouncer's settings are global; ours belong to each database. */
export function convertServerTls(draft: Draft, key: readonly string[]): void {
  const setting = draft.take('server_tls_sslmode');
  const mode = setting?.value.toLowerCase() ?? 'prefer';
  if (setting) draft.copy({ ...setting, value: mode }, [...key, 'mode']);
  if (mode === 'disable') return dropAll(draft, 'server_tls');
  // PgBouncer ignores the authority unless the mode verifies; libpq's rules, and ours, do not.
  const authority = draft.take('server_tls_ca_file');
  if (mode.startsWith('verify')) draft.copy(authority, [...key, 'ca_file']);
  for (const name of ['cert_file', 'key_file']) {
    draft.copy(draft.take(`server_tls_${name}`), [...key, name]);
  }
  convertProtocols(draft, 'server', key);
}

function dropAll(draft: Draft, prefix: string): void {
  for (const name of draft.ini.pgbouncer.keys()) {
    if (name.startsWith(prefix)) draft.take(name);
  }
}

function convertProtocols(draft: Draft, side: 'client' | 'server', key: readonly string[]): void {
  const protocols = draft.take(`${side}_tls_protocols`);
  if (protocols) {
    const names = splitList(protocols.value.toLowerCase().replaceAll(':', ','));
    const has = (pattern: RegExp): boolean => names.some((name) => pattern.test(name));
    const everyModern = has(/^(all|legacy|secure|default|tlsv1)$/);
    if (has(/^!tlsv1\.2$/) || !(everyModern || has(/^tlsv1\.[0-2]$/))) {
      draft.set([...key, 'min_version'], 'TLSv1.3');
    } else if (has(/^(all|legacy|tlsv1(\.[01])?)$/)) {
      draft.warn(protocols, 'versions before TLS 1.2 are never accepted');
    } else if (!everyModern && !has(/^tlsv1\.3$/)) {
      draft.warn(protocols, 'TLS 1.3 is accepted as well');
    }
  }
  const written = draft.take(`${side}_tls_ciphers`)?.value;
  const older = written === undefined || CIPHER_SHORTCUTS.test(written) ? undefined : written;
  const newer = draft.take(`${side}_tls13_ciphers`)?.value;
  if (newer) draft.set([...key, 'ciphers'], `${newer}:${older ?? 'DEFAULT'}`);
  else if (older) draft.set([...key, 'ciphers'], older);
}
