/*
 * A cancel key's process id says where its client is, and its secret is all random. So routing costs
 * none of the four secret bytes that protocol 3.0 allows.
 *
 *   bit 31      clear for clients; set by a replica that forwards the request
 *   bits 23-30  the replica
 *   bits 17-22  the worker
 *   bits 0-16   the client's slot in that worker
 */

const SLOT_BITS = 17;
const WORKER_BITS = 6;
const PEER_BITS = 8;
const FORWARDED = 1 << 31;

/** Slot 0 is unused, since some drivers take process id 0 for "none". */
export const MAX_SLOT = (1 << SLOT_BITS) - 1;
export const WORKER_TAGS = 1 << WORKER_BITS;
export const PEER_TAGS = 1 << PEER_BITS;

export interface CancelKey {
  readonly processId: number;
  readonly secretKey: Buffer;
}

/** The process that issued a key. Numbers wrap at `PEER_TAGS` and `WORKER_TAGS`. */
export interface KeyOrigin {
  readonly peer: number;
  readonly worker: number;
}

export function processIdFor({ peer, worker }: KeyOrigin, slot: number): number {
  return ((((peer % PEER_TAGS) << WORKER_BITS) | (worker % WORKER_TAGS)) << SLOT_BITS) | slot;
}

export function slotOf(key: CancelKey): number {
  return key.processId & MAX_SLOT;
}

export function originOf({ processId }: CancelKey): KeyOrigin {
  return {
    peer: (processId >>> (SLOT_BITS + WORKER_BITS)) % PEER_TAGS,
    worker: (processId >>> SLOT_BITS) % WORKER_TAGS,
  };
}

export function wasForwarded(key: CancelKey): boolean {
  return (key.processId & FORWARDED) !== 0;
}

export function asForwarded(key: CancelKey): CancelKey {
  return { processId: key.processId | FORWARDED, secretKey: key.secretKey };
}

/** The process id as the client was told it. */
export function issuedProcessId(key: CancelKey): number {
  return key.processId & ~FORWARDED;
}
