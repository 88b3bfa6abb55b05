import { createHmac } from 'node:crypto';
import { boundedMap } from '../base/bounded-map.js';
import {
  formatVerifier,
  makeVerifier,
  mockVerifier,
  unprovableVerifier,
  type Verifier,
} from '../scram/index.js';
import type { Credential, StoredSecret } from './credential.js';
import type { Finding } from './server-lookups.js';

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
    { record, status, absent, fetchedAt }: Finding,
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
