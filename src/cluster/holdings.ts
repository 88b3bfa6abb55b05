import type { LocalLimits, Seat } from '../client/limits.js';
import type { BackendTrace } from '../client/pools/backend-trace.js';
import type { Account, Allotment, Budget, Claim, Limit } from '../pool/budget.js';

interface Lease {
  readonly account: Account;
  limits: readonly Limit[];
  held: number;
}

/** What one worker holds of the shared limits, so that its parent can take it back if it dies. */
export class Holdings {
  private readonly leases = new Map<number, Lease>();
  private readonly backends = new Map<number, { account: number; trace: BackendTrace }>();
  private readonly seats = new Map<string, number>();

  constructor(
    private readonly budget: Budget,
    private readonly limits: LocalLimits,
    private readonly allot: (account: number, allotment: Allotment) => void,
  ) {}

  takeSeats(seats: readonly Seat[]): number {
    const full = this.limits.take(seats);
    if (full < 0) for (const { key } of seats) this.seats.set(key, (this.seats.get(key) ?? 0) + 1);
    return full;
  }

  giveSeats(keys: readonly string[]): void {
    this.limits.give(keys);
    for (const key of keys) {
      const left = (this.seats.get(key) ?? 0) - 1;
      if (left > 0) this.seats.set(key, left);
      else this.seats.delete(key);
    }
  }

  report(account: number, claim: Claim, returned: number): void {
    const lease = this.leases.get(account) ?? this.open(account);
    lease.limits = claim.limits;
    lease.held -= returned;
    lease.account.report(claim, returned);
  }

  closeAccount(account: number): void {
    this.leases.get(account)?.account.close();
    this.leases.delete(account);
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
    for (const [key, count] of this.seats) this.limits.give(Array<string>(count).fill(key));
    const traces = new Map([...this.leases.keys()].map((id) => [id, [] as BackendTrace[]]));
    for (const { account, trace } of this.backends.values()) traces.get(account)?.push(trace);
    await Promise.all(
      [...this.leases].map(async ([id, lease]) => {
        giveUp(lease, 0);
        const slots = Array.from({ length: lease.held }, (_, index) => traces.get(id)![index]);
        await Promise.all(slots.map((trace) => exited(trace).then(() => giveUp(lease, 1))));
        lease.account.close();
      }),
    );
  }

  private open(id: number): Lease {
    const account = this.budget.open((allotment) => {
      lease.held += allotment.granted;
      this.allot(id, allotment);
    });
    const lease: Lease = { account, limits: [], held: 0 };
    this.leases.set(id, lease);
    return lease;
  }
}

function giveUp(lease: Lease, count: number): void {
  lease.held -= count;
  const { limits, held } = lease;
  lease.account.report({ limits, demand: 0, settled: held, minimum: 0, overdue: false }, count);
}
