// What every credential source has in common: its interface, its record of a role, its failure, and
// `readSecret` for the text that it holds.

import { isUtf8 } from 'node:buffer';
import { messageOf, PgError } from '../../base/errors.js';
import { isMd5Hash } from '../../protocol/md5.js';
import { parseVerifier, ScramError, type Verifier } from '../../scram/index.js';

export type SourceName = 'file' | 'query' | 'http' | 'learn';

/** What a source holds for a role. */
export type StoredSecret =
  | { readonly kind: 'verifier'; readonly verifier: Verifier }
  /** `md5` and 32 hexadecimal digits, as PostgreSQL stores it. */
  | { readonly kind: 'md5'; readonly hash: string }
  | { readonly kind: 'password'; readonly password: string };

/** What one source knows about a role. */
export interface RoleRecord {
  readonly source: SourceName;
  readonly secret: StoredSecret | undefined;
  /** Why there is no secret, for the log. */
  readonly problem?: string;
  /** Its verifier is one that PostgreSQL accepts, with too few iterations or too little salt for us. */
  readonly weak?: true;
  /** It is a row of pg_roles, which leaves the secret to a later source. */
  readonly statusOnly?: boolean;
  readonly oid?: number;
  readonly canLogin?: boolean;
  /** Milliseconds since 1970. */
  readonly validUntil?: number;
}

export interface CredentialSource {
  readonly name: SourceName;
  /** For one lookup, in milliseconds; 0 for no limit. */
  readonly timeout: number;
  /** Undefined means "no such role". Not knowing is a SourceFailure. */
  find(role: string, signal: AbortSignal): Promise<RoleRecord | undefined>;
}

/** `unreachable` may pass, so a login waits or takes a stale answer. `refused` needs the operator. */
export class SourceFailure extends PgError {
  constructor(
    readonly kind: 'unreachable' | 'refused',
    operatorNote: string,
  ) {
    super(kind === 'unreachable' ? '57P03' : '08004', 'scrampool could not look up the role', {
      hint: "The cause is in scrampool's log.",
      operatorNote,
    });
  }
}

export function isUnreachable(error: unknown): error is SourceFailure {
  return error instanceof SourceFailure && error.kind === 'unreachable';
}

export interface SecretReading {
  readonly secret: StoredSecret | undefined;
  readonly problem?: string;
  /** It was meant as a hash, but is not one. */
  readonly damaged?: true;
  readonly weak?: true;
}

const MEANT_AS_HASH = /^\s*(SCRAM-SHA-|md5[0-9a-f]{32}\s*$)/i;

/** A damaged hash is never taken as a plain password, which would let in whoever has read the hash. */
export function readSecret(value: string | Buffer | null | undefined): SecretReading {
  if (!value?.length) return { secret: undefined, problem: 'the role has no password' };
  if (typeof value !== 'string' && !isUtf8(value)) {
    return { secret: undefined, problem: 'the secret is not UTF-8' };
  }
  const text = value.toString();
  if (isMd5Hash(text)) return { secret: { kind: 'md5', hash: text } };
  if (!MEANT_AS_HASH.test(text)) {
    return { secret: { kind: 'password', password: text } };
  }
  try {
    return { secret: { kind: 'verifier', verifier: parseVerifier(text) } };
  } catch (error) {
    if (error instanceof ScramError && error.failure === 'unsafe-parameters') {
      return { secret: undefined, problem: `${error.message}; set the password again`, weak: true };
    }
    const problem = `the secret looks like a hash but is damaged: ${messageOf(error)}, or md5 and 32 lower-case hexadecimal digits`;
    return { secret: undefined, problem, damaged: true };
  }
}
