// Both ends of the limits that workers share. A worker's `RemoteBudget` reports its demand for
// server connections to the parent. There, `WorkerAllocations` records what the worker holds, so
// that it can be taken back if the worker dies.

import type { Account, Allotment, Budget, Claim, Limit } from '../budget/budget.js';
import type { LocalLimits, ClientSlot } from '../clients/limits.js';
import type { BackendTrace } from '../pools/connect.js';
import type { ParentCalls } from './calls.js';
import type { Channel } from './channel.js';

/** How long a backend that cannot be watched is given to exit, after its query was cancelled. */
export const UNWATCHED_GRACE_MS = 1000;

interface Share {
  readonly account: Account;
  limits: readonly Limit[];
  held: number;
}

export class WorkerAllocations {
  private readonly shares = new Map<number, Share>();
  private readonly backends = new Map<number, { account: number; trace: BackendTrace }>();
  private readonly clientSlots = new Map<string, number>();

  constructor(
    private readonly budget: Budget,
    private readonly limits: LocalLimits,
    private readonly allot: (account: number, allotment: Allotment) => void,
  ) {}

  takeClientSlots(slots: readonly ClientSlot[]): number {
    const full = this.limits.take(slots);
    if (full < 0)
      for (const { key } of slots) this.clientSlots.set(key, (this.clientSlots.get(key) ?? 0) + 1);
    return full;
  }

  releaseClientSlots(keys: readonly string[]): void {
    this.limits.give(keys);
    for (const key of keys) {
      const left = (this.clientSlots.get(key) ?? 0) - 1;
      if (left > 0) this.clientSlots.set(key, left);
      else this.clientSlots.delete(key);
    }
  }

  report(account: number, claim: Claim, returned: number): void {
    const share = this.shares.get(account) ?? this.open(account);
    share.limits = claim.limits;
    share.held -= returned;
    share.account.report(claim, returned);
  }

  closeAccount(account: number): void {
    this.shares.get(account)?.account.close();
    this.shares.delete(account);
  }

  backendOpened(account: number, backend: number, trace: BackendTrace): void {
    this.backends.set(backend, { account, trace });
  }

  backendGone(backend: number): void {
    this.backends.delete(backend);
  }

  /**
   * The worker has died. Its backends may run on, so each slot stays taken until `exited` resolves
   * for its backend, or for `undefined` where none was reported: it may have been logging in.
   */
  async reclaim(exited: (trace: BackendTrace | undefined) => Promise<void>): Promise<void> {
    for (const [key, count] of this.clientSlots) this.limits.give(Array<string>(count).fill(key));
    const traces = new Map([...this.shares.keys()].map((id) => [id, [] as BackendTrace[]]));
    for (const { account, trace } of this.backends.values()) traces.get(account)?.push(trace);
    await Promise.all(
      [...this.shares].map(async ([id, share]) => {
        giveUp(share, 0);
        const slots = Array.from({ length: share.held }, (_, index) => traces.get(id)![index]);
        await Promise.all(slots.map((trace) => exited(trace).then(() => giveUp(share, 1))));
        share.account.close();
      }),
    );
  }

  private open(id: number): Share {
    const account = this.budget.open((allotment) => {
      share.held += allotment.granted;
      this.allot(id, allotment);
    });
    const share: Share = { account, limits: [], held: 0 };
    this.shares.set(id, share);
    return share;
  }
}

function giveUp(share: Share, count: number): void {
  share.held -= count;
  const { limits, held } = share;
  share.account.report({ limits, demand: 0, settled: held, minimum: 0, overdue: false }, count);
}

/** A worker's way to the allocator in its parent. */
export class RemoteBudget implements Budget {
  private readonly listeners = new Map<number, (allotment: Allotment) => void>();
  private lastId = 0;

  constructor(private readonly parent: Pick<Channel<ParentCalls>, 'notify'>) {}

  open(onAllotment: (allotment: Allotment) => void): Account {
    const { parent } = this;
    const account = ++this.lastId;
    this.listeners.set(account, onAllotment);
    return {
      report: (claim, returned) => parent.notify('report', account, claim, returned),
      occupy: (trace) => {
        const backend = ++this.lastId;
        parent.notify('backendOpened', account, backend, trace as BackendTrace);
        return () => parent.notify('backendGone', backend);
      },
      close: () => {
        this.listeners.delete(account);
        parent.notify('closeAccount', account);
      },
    };
  }

  refused(key: string): void {
    this.parent.notify('serverFull', key);
  }

  /** An allotment for a closed account is ignored: `closeAccount` has taken its slots back. */
  allot(account: number, allotment: Allotment): void {
    this.listeners.get(account)?.(allotment);
  }
}
