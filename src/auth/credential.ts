// What a login knows about a role (`Credential`), and how that is made from what the sources said
// (`CredentialMaker`).

import { createHmac } from 'node:crypto';
import { boundedMap } from '../base/bounded-map.js';
import {
  formatVerifier,
  makeVerifier,
  mockVerifier,
  unprovableVerifier,
  type Verifier,
} from '../scram/index.js';
import type { RoleRecord, SourceName, StoredSecret } from './sources/source.js';

/** What the chain of sources says about a name. */
export interface LookupOutcome {
  readonly record: RoleRecord | undefined;
  /** The role's row in pg_roles, where the lookup role can read no verifier. */
  readonly status?: RoleRecord | undefined;
  readonly absent: boolean;
  readonly learnable?: boolean;
  readonly fetchedAt: number;
}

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
  /** `auth.learn` applies: the client is to be asked for its password, and PostgreSQL about that. */
  readonly learnable: boolean;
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

/** The catalog itself gave the secret and the role's status, so a real login would tell no more. */
export function isVouchedFor({ source, oid }: Credential): boolean {
  return source === 'query' && oid !== undefined;
}

const MAX_DERIVED_VERIFIERS = 10_000;

const UNKNOWN = 'no credential source knows this role';
const ABSENT = 'the role does not exist on the server';
const MD5_ONLY =
  'the role has only an MD5 hash; set its password again with password_encryption = scram-sha-256, or give it an md5 rule in auth.hba_file';

/** Turns what the sources said into what a login needs, at the moment of that login. */
export class CredentialMaker {
  private readonly identities = new WeakMap<StoredSecret, string>();
  private readonly derived = boundedMap<Promise<Verifier>>(MAX_DERIVED_VERIFIERS);

  /** `identityKey` is the same in all workers. `saltKey` salts the verifiers of plain passwords. */
  constructor(
    private readonly identityKey: Buffer,
    private readonly saltKey: Buffer,
  ) {}

  async make(
    role: string,
    { record, status, absent, learnable = false, fetchedAt }: LookupOutcome,
    mock: () => Verifier,
  ): Promise<Credential> {
    const { oid, canLogin = true, validUntil } = status ?? record ?? {};
    const stored = record?.secret;
    const identity = stored ? this.identityOf(role, stored) : '';
    const real =
      stored?.kind === 'password'
        ? await this.derive(role, identity, stored.password)
        : stored?.kind === 'verifier'
          ? stored.verifier
          : undefined;
    const expired = stored && validUntil !== undefined && validUntil <= Date.now();
    const problem = stored ? MD5_ONLY : (record?.problem ?? (absent ? ABSENT : UNKNOWN));
    // One literal: on Node 20 a spread gives each login's object a hidden class of its own.
    return {
      role,
      source: record?.source,
      absent,
      learnable,
      oid,
      canLogin,
      validUntil,
      fetchedAt,
      secret: expired ? undefined : stored,
      identity: expired ? '' : identity,
      // The salt stays, since a change on expiry would show that the role exists.
      verifier: (expired && real ? unprovableVerifier(real) : real) ?? mock(),
      operatorNote: expired
        ? `the password expired at ${new Date(validUntil).toISOString()} (VALID UNTIL)`
        : real
          ? undefined
          : problem,
    };
  }

  private identityOf(role: string, secret: StoredSecret): string {
    let identity = this.identities.get(secret);
    if (identity === undefined) {
      const mac = createHmac('sha256', this.identityKey).update(`${secret.kind}\0${role}\0`);
      if (secret.kind === 'verifier') mac.update(formatVerifier(secret.verifier));
      else mac.update(secret.kind === 'md5' ? secret.hash : secret.password);
      identity = mac.digest().toString('base64', 0, 18);
      this.identities.set(secret, identity);
    }
    return identity;
  }

  private derive(role: string, identity: string, password: string): Promise<Verifier> {
    let verifier = this.derived.get(identity);
    if (!verifier) {
      verifier = makeVerifier(password, mockVerifier(this.saltKey, role));
      this.derived.set(identity, verifier);
    }
    return verifier;
  }
}
