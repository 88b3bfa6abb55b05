// Changing a leaked password and terminating the role's backends gets rid of an intruder on
// PostgreSQL. Here the intruder holds no backend, so when any server of the pool is terminated,
// `disconnect` ends the clients whose password is no longer the role's. The role's pools that have no
// server would never notice, so `disconnectUnwatched` does the same for those.

import { isVouchedFor } from '../auth/credential.js';
import type { Credentials } from '../auth/credentials.js';
import { timeLimit } from '../base/abort.js';
import { PgError } from '../base/errors.js';
import { turns } from '../base/turns.js';
import { hostsIdOf } from '../config/resolve.js';
import type { PartitionClient } from './login-check.js';
import type { PoolPartition } from './partition.js';
import type { RolePool } from './role-pool.js';

/** A server that shuts down terminates its backends too, and is asked for no longer than this. */
const PATIENCE_MS = 10_000;

const OUTDATED = new PgError('57P01', 'terminating connection due to administrator command', {
  detail:
    "A server connection was terminated, and the role's password has changed since this login.",
  hint: 'Reconnect with the new password.',
  operatorNote: "a server of its pool was terminated, and its password is no longer the role's",
});

export type FreshLookups = Pick<Credentials, 'lookupAfresh'>;

export class OutdatedClients {
  /** The pools that are being checked, and whether they must be checked again. */
  private readonly checking = new Map<RolePool, boolean>();
  /** Likewise for the passes over a role's pools, by hosts and role. */
  private readonly sweeping = new Map<string, boolean>();

  constructor(
    private readonly credentials: FreshLookups,
    private readonly pools: Iterable<RolePool>,
  ) {}

  /** Takes one pool at a time, since each may need a login and a role may have thousands. Never rejects. */
  async disconnectUnwatched(hostsId: string, user: string): Promise<void> {
    const key = `${hostsId}\0${user}`;
    const underWay = this.sweeping.has(key);
    this.sweeping.set(key, true);
    if (underWay) return;
    while (this.sweeping.get(key)) {
      this.sweeping.set(key, false);
      const unwatched: RolePool[] = [];
      await turns.each(this.pools, (pool) => {
        if (pool.user === user && hostsIdOf(pool.resolved) === hostsId && isUnwatched(pool))
          unwatched.push(pool);
      });
      for (const pool of unwatched) await this.disconnect(pool);
    }
    this.sweeping.delete(key);
  }

  /** A server of the pool was terminated, here or in another worker. Never rejects. */
  async disconnect(pool: RolePool): Promise<void> {
    // Clients with an older key would be the first to use a server that is opened with the new key.
    for (const { key, clients } of pool.partitions.values()) {
      if (key?.proof) endAll(clients, (identity) => identity !== key.proof?.identity);
    }
    const underWay = this.checking.has(pool);
    this.checking.set(pool, true);
    if (underWay) return;
    while (this.checking.get(pool)) {
      this.checking.set(pool, false);
      const signal = timeLimit(PATIENCE_MS);
      // An outage disconnects nobody, and the code that met the outage has logged it.
      await Promise.allSettled(
        [...pool.partitions.values()].flatMap((partition) =>
          byUser(partition).map(([user, clients]) =>
            this.check(pool, partition, user, clients, signal),
          ),
        ),
      );
    }
    this.checking.delete(pool);
  }

  private async check(
    pool: RolePool,
    partition: PoolPartition,
    user: string,
    clients: PartitionClient[],
    signal: AbortSignal,
  ): Promise<void> {
    const credential = await this.credentials.lookupAfresh(pool.resolved, user, signal);
    // A source may withhold a secret that is still right, as the lookup function does a superuser's.
    const withheld = partition.key && !credential.secret;
    if (!withheld) endAll(clients, (identity) => identity !== credential.identity);
    if (!partition.key || (isVouchedFor(credential) && !withheld)) return;
    const outdated = await partition.logins.outdatedKey(signal);
    endAll(clients, (identity) => identity === outdated);
  }
}

function isUnwatched(pool: RolePool): boolean {
  return pool.some(
    ({ clients, serverPools }) =>
      clients.size > 0 && serverPools.every(({ anyServer }) => !anyServer),
  );
}

/** Under `force_user`, a partition has clients of several roles. */
function byUser({ clients }: PoolPartition): [string, PartitionClient[]][] {
  const groups = new Map<string, PartitionClient[]>();
  for (const joined of clients) {
    if (joined.identity === undefined) continue;
    const group = groups.get(joined.user);
    if (group) group.push(joined);
    else groups.set(joined.user, [joined]);
  }
  return [...groups];
}

function endAll(
  clients: Iterable<PartitionClient>,
  isOutdated: (identity: string) => boolean,
): void {
  for (const { identity, client } of [...clients]) {
    if (identity !== undefined && isOutdated(identity)) client?.terminate(OUTDATED);
  }
}
