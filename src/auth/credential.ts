import type { Verifier } from '../scram/index.js';

export type SourceName = 'file' | 'query' | 'http';

/** What a source holds for a role. */
export type StoredSecret =
  | { readonly kind: 'verifier'; readonly verifier: Verifier }
  /** `md5` and 32 hexadecimal digits, as PostgreSQL stores it. */
  | { readonly kind: 'md5'; readonly hash: string }
  | { readonly kind: 'password'; readonly password: string };

/**
 * The answer to a lookup. Every name gets one, with a verifier, so that a login runs the same way
 * whether or not it can succeed.
 */
export interface Credential {
  readonly role: string;
  /** Who knows the role; undefined when nobody does. */
  readonly source: SourceName | undefined;
  /** PostgreSQL's catalog has no such role, as opposed to no source knowing a password for it. */
  readonly absent: boolean;
  /** Undefined when no password can be right: the role is unknown, passwordless, expired or left out. */
  readonly secret: StoredSecret | undefined;
  /**
   * What SCRAM runs against. Every proof fails unless `secret` is a verifier or a password. Keys
   * proven against one made from a password are no use toward a server: send the password there.
   */
  readonly verifier: Verifier;
  /** Why a SCRAM proof must fail, and the fix. For the log only. */
  readonly operatorNote: string | undefined;
  /** Changes when the secret does, and says nothing about it. Empty without a secret. */
  readonly identity: string;
  readonly oid: number | undefined;
  /** True where the source cannot tell. */
  readonly canLogin: boolean;
  /** Milliseconds since 1970. */
  readonly validUntil: number | undefined;
  /** When the source was asked, by `now()`. Of two credentials, the later is the newer. */
  readonly fetchedAt: number;
}

/** The catalog has no such role, and no other source vouches for the name. */
export function isNobody({ absent, source }: Credential): boolean {
  return absent && source === undefined;
}
