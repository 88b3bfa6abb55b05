// Every logged-in client of this process. `ClientRegistry` issues cancel keys and serves cancel requests,
// and its `Sweeper` has the clients enforce their timeouts.

// Every logged-in client of this process: its cancel key, and the sweep that enforces its timeouts.

import { randomFillSync, randomInt, timingSafeEqual } from 'node:crypto';
import type { ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { asPgError } from '../base/errors.js';
import {
  issuedProcessId,
  MAX_SLOT,
  nthProcessId,
  WORKER_TAGS,
  type CancelKey,
  type KeyOrigin,
} from './cancel-key.js';
import type { Client } from './client.js';
import { tooManyClients } from './limits.js';

const SWEEP_INTERVAL_MS = 250;

/**
 * Has clients enforce their timeouts. Visiting a client misses the CPU's cache many times over, so
 * a quiet client is left alone until its deadline, or until it is woken.
 */
export class Sweeper {
  private readonly awake = new Set<Client>();
  /** The quiet clients that have a deadline. */
  private readonly alarms = new Map<Client, number>();
  /** No alarm is earlier. */
  private firstAlarm = Infinity;
  private timer: NodeJS.Timeout | undefined;

  isAwake(client: Client): boolean {
    return this.awake.has(client);
  }

  wake(client: Client): void {
    this.alarms.delete(client);
    this.awake.add(client);
    this.timer ??= setInterval(() => this.sweep(), SWEEP_INTERVAL_MS).unref();
  }

  forget(client: Client): void {
    this.alarms.delete(client);
    this.awake.delete(client);
  }

  private sweep(): void {
    if (this.awake.size === 0 && this.alarms.size === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
    }
    const instant = now();
    if (instant >= this.firstAlarm) this.ringAlarms(instant);
    for (const client of this.awake) {
      try {
        this.visit(client, instant);
      } catch (error) {
        client.terminate(asPgError(error));
      }
    }
  }

  private ringAlarms(instant: number): void {
    this.firstAlarm = Infinity;
    this.alarms.forEach((at, client) => {
      if (at <= instant) this.wake(client);
      else this.firstAlarm = Math.min(this.firstAlarm, at);
    });
  }

  private visit(client: Client, instant: number): void {
    client.sweep(instant);
    const until = client.quietUntil ?? instant;
    // The sweep may have ended the client.
    if (until <= instant || !this.awake.delete(client) || until === Infinity) return;
    this.alarms.set(client, until);
    this.firstAlarm = Math.min(this.firstAlarm, until);
  }
}

const SHORT_KEY_BYTES = 4;
const LONG_KEY_BYTES = 32;

interface Entry {
  readonly client: Client;
  /** A string, because a small Buffer would keep its whole slab alive. */
  readonly secretKey: ByteString;
}

export class ClientRegistry implements Iterable<Client> {
  /** Goes into the keys issued from now on. */
  origin: KeyOrigin = { peer: 0, worker: 0 };

  private onForeignKey: ((key: CancelKey) => Promise<void>) | undefined;
  private readonly processIds = new Map<Client, number>();
  private readonly entries = new Map<number, Entry>();
  /** By id, the clients that have requests to run though their links have closed, and who waits for each. */
  private readonly lingering = new Map<number, (() => void) | undefined>();
  private readonly sweeper = new Sweeper();
  private readonly random = Buffer.alloc(4096);
  private randomUsed = this.random.length;
  private count = randomInt(2 ** 40);
  private lastId = 0;

  get size(): number {
    return this.processIds.size;
  }

  [Symbol.iterator](): Iterator<Client> {
    return this.processIds.keys();
  }

  setOrigin(part: Partial<KeyOrigin>): void {
    this.origin = { ...this.origin, ...part };
  }

  /**
   * `forward` takes a cancel request that matches no client here, and resolves once that has had its
   * effect. If it resolves with false, the function that was given before it is tried.
   */
  forwardCancels(forward: (key: CancelKey) => Promise<boolean | void>): void {
    const next = this.onForeignKey;
    this.onForeignKey = async (key) => {
      if ((await forward(key)) === false) await next?.(key);
    };
  }

  /** An id for a new connection. No other live worker gives the same. */
  nextId(): number {
    const { worker } = this.origin;
    this.lastId++;
    return worker === 0 ? this.lastId : this.lastId * WORKER_TAGS + (worker % WORKER_TAGS);
  }

  add(client: Client, protocolMinor: number): CancelKey {
    const processId = this.freeProcessId();
    const secretKey = this.randomBytes(protocolMinor >= 2 ? LONG_KEY_BYTES : SHORT_KEY_BYTES);
    this.processIds.set(client, processId);
    this.entries.set(processId, { client, secretKey });
    this.sweeper.wake(client);
    return { processId, secretKey: Buffer.from(secretKey, 'latin1') };
  }

  remove(client: Client): void {
    const processId = this.processIds.get(client);
    if (processId === undefined) return;
    this.processIds.delete(client);
    this.entries.delete(processId);
    this.sweeper.forget(client);
    this.lingering.get(client.id)?.();
    this.lingering.delete(client.id);
  }

  outlastLink(client: Client): void {
    this.lingering.set(client.id, undefined);
    this.wake(client);
  }

  /** For a connection whose link has closed. A client counts toward the limits until it is done. */
  whenDone(id: number, listener: () => void): void {
    if (this.lingering.has(id)) this.lingering.set(id, listener);
    else listener();
  }

  find(processId: number): Client | undefined {
    return this.entries.get(processId)?.client;
  }

  /** What the client last said of `quietUntil` no longer holds. */
  wake(client: Client): void {
    if (!this.sweeper.isAwake(client) && this.processIds.has(client)) this.sweeper.wake(client);
  }

  /** Any client's timeouts may have changed. */
  wakeAll(): void {
    for (const client of this) this.sweeper.wake(client);
  }

  /** Serves a cancel request, wherever its client is. */
  async cancel(key: CancelKey): Promise<void> {
    if (!(await this.cancelHere(key))) await this.onForeignKey?.(key);
  }

  /** False if the key is not that of a client in this process. */
  async cancelHere(key: CancelKey): Promise<boolean> {
    const entry = this.entries.get(issuedProcessId(key));
    if (!entry) return false;
    const expected = Buffer.from(entry.secretKey, 'latin1');
    if (expected.length !== key.secretKey.length) return false;
    if (!timingSafeEqual(expected, key.secretKey)) return false;
    await entry.client.cancel();
    return true;
  }

  private freeProcessId(): number {
    if (this.size >= MAX_SLOT) {
      throw tooManyClients(`one process serves at most ${MAX_SLOT} clients; raise workers`);
    }
    let processId: number;
    do processId = nthProcessId(this.origin, this.count++);
    while (this.entries.has(processId));
    return processId;
  }

  private randomBytes(count: number): ByteString {
    if (this.randomUsed + count > this.random.length) {
      randomFillSync(this.random);
      this.randomUsed = 0;
    }
    this.randomUsed += count;
    return this.random.toString('latin1', this.randomUsed - count, this.randomUsed);
  }
}
