/**
 * How pools share limits on the number of connections.
 *
 * A pool may connect only while it holds a slot. It tells one allocator what it could use, and the
 * allocator answers with slots, and with a ceiling when others need some back. Both directions are
 * plain data in order, so the allocator may live in another process. It counts a slot from the
 * moment that it grants it until it hears of its return, so no limit is ever exceeded.
 */

/** Accounts that name the same key share its slots. */
export interface Limit {
  readonly key: string;
  /** May be Infinity. */
  readonly max: number;
  /** More slots, while an account under this limit is overdue. */
  readonly reserve: number;
}

export interface Claim {
  /** A slot counts toward each. The first is the pool's size, over which `minimum` is spread. */
  readonly limits: readonly Limit[];
  /** How many slots it could put to work, those that it holds included. */
  readonly demand: number;
  /** How many of its slots are in long use, and so will not come back on request. */
  readonly settled: number;
  /** How many connections the whole pool keeps warm; 0 while this account cannot help. */
  readonly minimum: number;
  /** Its clients have waited long enough to draw on the reserve. */
  readonly overdue: boolean;
}

export interface Allotment {
  /** New slots. */
  readonly granted: number;
  /** Slots above this are to be returned as soon as they are not in use. May be Infinity. */
  readonly ceiling: number;
  /** This account's part of `minimum`. */
  readonly floor: number;
}

export interface Account {
  /** Replaces the claim, and gives back `returned` slots. */
  report(claim: Claim, returned: number): void;
  /**
   * Describes what is in one of its slots, until the returned function is called. Only an allocator
   * in another process has a use for that: it must clear up if this one dies.
   */
  occupy?(occupant: object): () => void;
  /** Gives back every slot. */
  close(): void;
}

export interface Budget {
  /** The listener is never called from inside a call to the budget or an account. */
  open(onAllotment: (allotment: Allotment) => void): Account;
}
