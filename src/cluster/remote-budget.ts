import type { BackendTrace } from '../client/pools/backend-trace.js';
import type { Account, Allotment, Budget } from '../pool/budget.js';
import type { ParentCalls } from './calls.js';
import type { Channel } from './channel.js';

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

  /** Slots that cross a `close` on their way are taken back by it. */
  allot(account: number, allotment: Allotment): void {
    this.listeners.get(account)?.(allotment);
  }
}
