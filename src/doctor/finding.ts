// What doctor reports, and how the report is printed.

/** Scripts match on these. docs/reference/doctor.md explains each. */
export type Code =
  | 'host-unreachable'
  | 'tls-mismatch'
  | 'hba-refuses'
  | 'hba-method'
  | 'login-failed'
  | 'database-missing'
  | 'target-missing'
  | 'wal-position'
  | 'split-unused'
  | 'lookup-failed'
  | 'lookup-over-granted'
  | 'console-user'
  | 'unknown-roles'
  | 'md5-roles'
  | 'weak-verifiers'
  | 'verifier-mismatch'
  | 'mock-secret'
  | 'max-connections'
  | 'min-size'
  | 'stateful-functions'
  | 'unreadable-code'
  | 'unnamed-code'
  | 'catalog-unreadable'
  | 'certificate-expiry'
  | 'file-descriptors'
  | 'configuration'
  | 'not-examined';

export interface Finding {
  /** An error stops logins or exposes verifiers now. A warning may, or will later. */
  readonly severity: 'error' | 'warning';
  readonly code: Code;
  /** A host, a database, a file or a key. */
  readonly subject: string;
  readonly message: string;
  readonly fix: string;
}

const MAX_NAMES_SHOWN = 20;

export function error(code: Code, subject: string, message: string, fix: string): Finding {
  return { severity: 'error', code, subject, message, fix };
}

export function warning(code: Code, subject: string, message: string, fix: string): Finding {
  return { severity: 'warning', code, subject, message, fix };
}

export function listNames(names: readonly string[]): string {
  const shown = names.slice(0, MAX_NAMES_SHOWN).map((name) => JSON.stringify(name));
  const more = names.length - shown.length;
  return shown.join(', ') + (more > 0 ? ` and ${more} more` : '');
}

export function formatFindings(findings: readonly Finding[]): string {
  if (findings.length === 0) return 'No problems found.';
  const paragraphs = findings.map(({ severity, code, subject, message, fix }) =>
    [`${severity} [${code}] ${subject}`, `  ${message}`, `  fix: ${fix}`]
      // Names and messages come from the server, and must not steer the terminal.
      .map((line) => line.replace(/\p{Cc}/gu, ' '))
      .join('\n'),
  );
  const errors = findings.filter(({ severity }) => severity === 'error').length;
  return [...paragraphs, `errors: ${errors}, warnings: ${findings.length - errors}`].join('\n\n');
}
