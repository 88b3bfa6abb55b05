/*
 * A cancel key's process id says where its client is, and its secret is all random. So routing costs
 * none of the four secret bytes that protocol 3.0 allows.
 *
 *   bit 31      clear for clients; set by an instance that forwards the request
 *   bits 23-30  the instance; never 0, so that the id is above any real process's
 *   bits 17-22  the worker
 *   bits 0-16   the client's slot in that worker
 *
 * An instance without peers, or without workers, counts through those bits too. Each process starts its
 * count at random, so that two which know nothing of each other all but never have one id in use.
 */

const SLOT_BITS = 17;
const WORKER_BITS = 6;
const PEER_BITS = 8;
const FORWARDED = 1 << 31;

export const MAX_SLOT = (1 << SLOT_BITS) - 1;
export const WORKER_TAGS = 1 << WORKER_BITS;
export const PEER_TAGS = 1 << PEER_BITS;

export interface CancelKey {
  readonly processId: number;
  readonly secretKey: Buffer;
}

/** The process that issued a key. 0 stands for no peers, or no workers. Workers wrap at `WORKER_TAGS`. */
export interface KeyOrigin {
  readonly peer: number;
  readonly worker: number;
}

export function processIdFor({ peer, worker }: KeyOrigin, slot: number): number {
  return ((((peer % PEER_TAGS) << WORKER_BITS) | (worker % WORKER_TAGS)) << SLOT_BITS) | slot;
}

/** A process repeats an id only after it has been through all that are its to give. */
export function nthProcessId({ peer, worker }: KeyOrigin, count: number): number {
  const rounds = Math.floor(count / (MAX_SLOT + 1));
  const peerRounds = worker === 0 ? Math.floor(rounds / WORKER_TAGS) : rounds;
  const origin = { peer: peer || 1 + (peerRounds % (PEER_TAGS - 1)), worker: worker || rounds };
  return processIdFor(origin, count % (MAX_SLOT + 1));
}

export function originOf({ processId }: Pick<CancelKey, 'processId'>): KeyOrigin {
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
