// What the generic pool needs from its user: resources, requests, a way to open, and a policy.

import type { PgError } from '../../base/errors.js';
import type { Budget, Limit } from '../../budget/budget.js';

export interface PoolEnvironment {
  readonly budget: Budget;
  now(): number;
  random(): number;
}

export interface Resource {
  /** True once the resource is of no more use, which may be before its connection has gone. */
  readonly closed: boolean;
  /** What `joinPool` was given. It is kept on the resource so that a release needs no lookup. */
  readonly poolEntry: unknown;
  joinPool(entry: unknown): void;
  close(): void;
  /** The listener runs once, when the connection has gone, and never from inside `close`. */
  whenClosed(listener: () => void): void;
}

export interface AcquireRequest<R> {
  /** The pool's only resource is not closed to make room for this request. */
  readonly sparesLast?: boolean;
  accepts(resource: R): boolean;
  /** Asked only about resources that the request accepts. */
  prefers(resource: R): boolean;
  /**
   * Whether something is lost if the request gets this resource, which it accepts. It then gets it only
   * if the others are in use, and waits for one that is merely being checked.
   */
  avoids?(resource: R): boolean;
  granted(resource: R): void;
  refused(refusal: PgError): void;
}

/** What a failure to open means for the requests in the queue. */
export type OpenFailure =
  /** The fault of the request that the resource was opened for. Only that request is refused. */
  | { readonly kind: 'request'; readonly refusal: PgError }
  /** Worth waiting out, as a restart is. */
  | { readonly kind: 'passing'; readonly refusal: PgError }
  /** The host has no room. The budget has been told, and decides when to try again. */
  | { readonly kind: 'full'; readonly refusal: PgError }
  /** Ends the wait: at once in an empty pool, else after `patience` ms without a release. */
  | { readonly kind: 'lasting'; readonly refusal: PgError; readonly patience: number };

/** The budget's permission to open one resource. */
export interface Slot {
  /** A key of `PoolPolicy.hosts`. */
  readonly host: string;
  /** See `Account.occupy`. */
  occupy(occupant: object): (() => void) | undefined;
}

export interface ResourceSource<R, Q> {
  /** There is no request while the pool opens its minimum. */
  open(slot: Slot, request: Q | undefined, signal: AbortSignal): Promise<R>;
  classify(error: unknown, request: Q | undefined): OpenFailure;
  /** Rejects if an idle resource no longer works. */
  check(resource: R): Promise<void>;
  /** The error for a request that waited too long. `failure` is why opening fails, if it does. */
  timedOut(failure: PgError | undefined): PgError;
  /** Present if resources are never released, which makes the pool's claims dedicated. */
  readonly overQuota?: {
    /** The error for a request beyond the quota. */
    refusal(): PgError;
    /** Asks the user of a resource beyond the quota to close it. */
    revoke(resource: R): void;
  };
}

/** Durations are in milliseconds, and Infinity means never. */
export interface PoolPolicy {
  /** The hosts where resources may be opened, each with the limits that count a resource there. */
  readonly hosts: ReadonlyMap<string, readonly Limit[]>;
  readonly minimum: number;
  readonly reserveAfter: number;
  readonly waitTimeout: number;
  readonly idleTimeout: number;
  readonly lifetime: number;
  readonly checkAfter: number;
  /** The longest pause between attempts to open. */
  readonly retryAfter: number;
}
