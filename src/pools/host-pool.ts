// A partition's servers on one chosen host, beside those that go wherever the target leads. Under
// `target: split` each standby has such a pool, with a `pool.size` of its own. Under the other targets it
// serves a session that may not move to another host, and shares `pool.size` with the partition.

import { now } from '../base/clock.js';
import type { ServerConnection } from '../server/connection.js';
import { STARTED_AT } from '../hosts/wal-queries.js';
import { ServerFailure } from '../server/failure.js';
import { runPlainly } from '../server/internal-queries.js';
import { Connector, type PoolContext } from './connect.js';
import { hostChanged } from './errors.js';
import type { RoleKey } from './identity.js';
import { ServerPool, type LoginObserver } from './server-pool.js';
import { targetOn, type PoolTarget } from './target.js';

/** After a standby has let no server in, reads stay away from it for this long. */
const AVOID_MS = 1000;

export class HostPool extends ServerPool {
  /** The configuration no longer names the host, or no longer has such pools. */
  removed = false;
  private avoidUntil = 0;
  private unwatch: () => void;
  private readonly own: OneHostContext;

  constructor(
    private readonly parent: PoolContext,
    readonly label: string,
    key: RoleKey | undefined,
    readDefaults: LoginObserver,
  ) {
    const own = new OneHostContext(parent, targetOn(parent.target, label)!);
    super(own, new Connector(own, key), () => {
      const afterLogin = readDefaults();
      return async (server) => {
        await afterLogin(server);
        if (own.target.resolved.target === 'split') await checkIdentity(own.target, label, server);
      };
    });
    this.own = own;
    this.unwatch = this.watch();
    this.followContext();
  }

  /** Its servers take the reads of `target: split`. */
  get isStandby(): boolean {
    return this.own.target.resolved.target === 'split';
  }

  get inService(): boolean {
    return !this.removed && this.own.target.hosts.available;
  }

  get avoided(): boolean {
    return this.avoidUntil > 0 && now() < this.avoidUntil;
  }

  /** A login has failed. With no open server to wait for, the queued reads are better off elsewhere. */
  avoid(): void {
    this.avoidUntil = now() + AVOID_MS;
    this.refuseAll(hostChanged());
  }

  override followContext(): void {
    const before = this.own.target;
    const target = targetOn(this.parent.target, this.label);
    this.removed = target === undefined;
    this.own.retarget(target ?? before);
    if (this.own.target.hosts !== before.hosts) {
      this.unwatch();
      this.unwatch = this.watch();
    }
    if (this.own.target.hosts !== before.hosts || this.removed) this.retireAll();
    super.followContext(false);
    if (!this.inService) this.abortOpenings();
    if (!this.inService || this.parent.paused) this.refuseAll(hostChanged());
  }

  override close(): void {
    this.unwatch();
    super.close();
  }

  private watch(): () => void {
    return this.own.target.hosts.onChange(() => {
      this.leaveFormerHosts();
      this.followContext();
      for (const { resource: server } of this.entries()) {
        const isSilent = this.connector.hostOf(server.backend).unreachableSince !== undefined;
        if (isSilent && server.holder?.survivesLoss) server.fail(hostChanged());
      }
      this.retryNow();
    });
  }
}

/** Behind a balancer's address, a server could be on another machine than the one whose position is read. */
async function checkIdentity(
  { hosts }: PoolTarget,
  label: string,
  server: ServerConnection,
): Promise<void> {
  const [row] = await runPlainly(server, `SELECT ${STARTED_AT}`);
  if (await hosts.positions.isSameServer(label, row?.[0])) return;
  throw new ServerFailure('refused', '08004', 'the standby is not the one that was checked', {
    operatorNote: `${label} has restarted, or leads to several machines: list each under hosts`,
  });
}

/** The role's pool as seen from one host. What a standby says of a role may be old, and is not acted on. */
class OneHostContext implements PoolContext {
  constructor(
    private readonly parent: PoolContext,
    public target: PoolTarget,
  ) {}

  retarget(target: PoolTarget): void {
    this.target = target;
  }

  get paused(): boolean {
    return this.parent.paused;
  }

  get vacating(): boolean {
    return this.parent.vacating;
  }

  get identity(): PoolContext['identity'] {
    return this.parent.identity;
  }

  get environment(): PoolContext['environment'] {
    return this.parent.environment;
  }

  get log(): PoolContext['log'] {
    return this.parent.log;
  }

  get synchronousStandbys(): PoolContext['synchronousStandbys'] {
    return this.parent.synchronousStandbys;
  }

  countError(reason: string): void {
    this.parent.countError(reason);
  }

  adviceOnWaits(): string | undefined {
    return this.parent.adviceOnWaits();
  }

  async keyRejected(): Promise<void> {}

  serverGone(): void {
    this.parent.serverGone();
  }

  serverTerminated(): void {}
}
