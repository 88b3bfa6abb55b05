// Which role a pool's name stands for, and the key with which the pool logs in as that role.

import type { Proof } from '../clients/client.js';
import type { ServerSecret } from '../server/secret.js';

/** What one lookup said about a role. */
export type RoleFacts = Pick<Proof, 'oid' | 'identity' | 'fetchedAt'>;

/** Names the clients that may use each other's keys. */
export interface KeyRing {
  readonly database: string;
  readonly user: string;
  readonly oid: number | undefined;
}

/** A key on its way between workers, whose clocks have different origins. */
export type SharedKey = Omit<Proof, 'fetchedAt'> & { readonly ageMs: number };

/** Follows which role a name stands for. RENAME, or DROP and CREATE, pass it to another. */
export class RoleIdentity {
  private newest: RoleFacts | undefined;

  /** True if the name may have passed to another role. Without an OID, a new secret counts as that. */
  observe({ oid, identity, fetchedAt }: RoleFacts): boolean {
    const before = this.newest;
    if (oid === undefined && !identity) return false;
    if (before && fetchedAt < before.fetchedAt) return false;
    this.newest = { oid, identity, fetchedAt };
    if (!before) return false;
    return oid !== before.oid || (oid === undefined && identity !== before.identity);
  }

  isFormer(oid: number | undefined): boolean {
    return oid !== undefined && oid !== this.newest?.oid;
  }

  /** The key's clients have proven nothing about the role that has the name now. */
  disowns({ proof }: RoleKey): boolean {
    return this.isFormer(proof?.oid) && proof?.identity !== this.newest?.identity;
  }
}

/** The newest secret that clients of one role have brought. */
export class RoleKey {
  proof: Proof | undefined;

  get secret(): ServerSecret | undefined {
    return this.proof?.secret;
  }

  /** True if the key differs from the key that was held. An older login replaces nothing. */
  offer(proof: Proof): boolean {
    const before = this.proof;
    if (before && proof.fetchedAt < before.fetchedAt) return false;
    this.proof = proof;
    return !before || before.identity !== proof.identity;
  }

  isOutdatedBy({ identity, fetchedAt }: RoleFacts): boolean {
    const { proof } = this;
    return proof !== undefined && fetchedAt >= proof.fetchedAt && identity !== proof.identity;
  }

  drop(): void {
    this.proof = undefined;
  }
}
