/**
 * How pools share limits on the number of connections.
 *
 * A pool may connect only while it holds a slot. It tells one allocator what it could use, and the
 * allocator answers with slots, and with a ceiling when others need some back. Both directions are
 * plain data in order, so the allocator may live in another process. The allocator counts
 * a slot from its grant until the report of its return, so no limit is ever exceeded.
 *
 * PostgreSQL's own limits take part too. Each binds only for a while after it has refused a login.
 */

/** How often the `tick` of the allocator, and that of a pool, is to be called. */
export const TICK_MS = 100;

/** Accounts that name the same key share its slots. */
export interface Limit {
  readonly key: string;
  /** May be Infinity. */
  readonly max: number;
  /** More slots, while an account under this limit is overdue. */
  readonly reserve: number;
  /** The limit's size is not `max`, but what `Budget.refused` shows it to be. */
  readonly learned?: boolean;
  /** As a claim's first limit: its accounts only help out a pool, and take nobody's `minimum`. */
  readonly auxiliary?: boolean;
}

export interface Claim {
  /** A slot counts toward each. The first is the pool's size, over which `minimum` is spread. */
  readonly limits: readonly Limit[];
  /** How many slots the account could put to work, those that it holds included. */
  readonly demand: number;
  /** How many of the account's slots are in long use, and so will not come back on request. */
  readonly settled: number;
  /** How many connections the whole pool keeps warm; 0 while this account cannot help. */
  readonly minimum: number;
  /** The account's clients have waited long enough to draw on the reserve. */
  readonly overdue: boolean;
  /** The slots never come back on request, so the account gets them first, or is told a `quota` at once. */
  readonly dedicated?: boolean;
}

export interface Allotment {
  /** New slots. */
  readonly granted: number;
  /** Slots above this are to be returned as soon as they are not in use. May be Infinity. */
  readonly ceiling: number;
  /** This account's part of `minimum`. */
  readonly floor: number;
  /** A dedicated account has asked for too much, or holds too much: this is all that it may have. */
  readonly quota?: number;
}

export interface Account {
  /** Replaces the claim, and gives back `returned` slots. */
  report(claim: Claim, returned: number): void;
  /**
   * Describes the connection in one of the slots, until the returned function is called. Only an allocator
   * in another process has a use for that: it must clear up if this process dies.
   */
  occupy?(occupant: object): () => void;
  /** Gives back every slot. */
  close(): void;
}

export interface Budget {
  /** The listener is never called from inside a call to the budget or an account. */
  open(onAllotment: (allotment: Allotment) => void): Account;
  /** The server has refused a login under this learned limit. Any slot of that login is still held. */
  refused(key: string): void;
}
