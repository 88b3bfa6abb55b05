import { setTimeout as sleep } from 'node:timers/promises';
import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import type { AuthConfig } from '../config/model.js';
import { Flight } from './flight.js';
import type { LookupQueue } from './lookup-queue.js';
import { isUnreachable, type SourceFailure } from './sources/source.js';

export const MAX_PROVEN_ENTRIES = 100_000;
export const MAX_UNPROVEN_ENTRIES = 10_000;
/** Failed proofs can make us ask about one name this often, whatever the TTL. */
const DOUBT_INTERVAL_MS = 1000;
const RETRY_MS = 250;
/** For this long after a failure, a login with a stale answer waits only RETRY_MS for a fresh one. */
const OUTAGE_MEMORY_MS = 10_000;
/** An answer that can no longer be served stays this long, for the console. */
const LINGER_MS = 600_000;

export interface Answer<T> {
  readonly value: T;
  readonly fetchedAt: number;
}

export interface Asker {
  readonly signal: AbortSignal;
  /** The client's address, for taking turns. */
  readonly origin?: string | undefined;
  /** Fails when the source is down, instead of waiting for it. */
  readonly impatient?: boolean;
}

export interface CacheCounts {
  hit: number;
  miss: number;
  stale: number;
}

interface Entry<T> {
  answer: Answer<T> | undefined;
  expiresAt: number;
  doubtedAt: number;
}

/**
 * Answers from one server, with one lookup in flight for each key. It never looks inside an answer,
 * so "found" and "not found" cannot be treated differently. Keys that led to a login are kept apart
 * from the rest, where a flood of names cannot evict them.
 */
export class AnswerCache<T> {
  private readonly proven = boundedMap<Entry<T>>(MAX_PROVEN_ENTRIES);
  private readonly unproven = boundedMap<Entry<T>>(MAX_UNPROVEN_ENTRIES);
  private readonly flights = new Map<string, Flight<Answer<T>>>();
  private failedAt = -Infinity;

  constructor(
    private readonly fetch: (key: string) => Promise<T>,
    private readonly queue: LookupQueue,
    private readonly settings: AuthConfig['cache'],
    private readonly counts: CacheCounts,
  ) {}

  async get(key: string, asker: Asker): Promise<Answer<T>> {
    const entry = this.entry(key);
    if (entry?.answer && now() < entry.expiresAt) {
      this.counts.hit++;
      return entry.answer;
    }
    let stale;
    try {
      const answer = await this.ask(key, asker);
      stale = answer.stale;
      return answer;
    } finally {
      this.counts[stale ? 'stale' : 'miss']++;
    }
  }

  /** A client has logged in with this key's answer. */
  prove(key: string): void {
    const entry = this.unproven.peek(key);
    if (!entry) return;
    this.unproven.delete(key);
    this.proven.set(key, entry);
    this.queue.refund();
  }

  /** The answer may be out of date: it expires as soon as the rate limit allows. */
  doubt(key: string): void {
    const entry = this.entry(key);
    if (!entry) return;
    const due = Math.max(now(), entry.doubtedAt + DOUBT_INTERVAL_MS);
    if (due >= entry.expiresAt) return;
    entry.expiresAt = entry.doubtedAt = due;
  }

  /** The answer is not served again while the source can be asked. */
  expire(key: string): void {
    const entry = this.entry(key);
    if (entry) entry.expiresAt = 0;
  }

  /** Also disowns lookups in flight, which may have read the old state. */
  invalidate(matches: (key: string) => boolean): void {
    for (const key of this.flights.keys()) if (matches(key)) this.flights.delete(key);
    for (const [key, entry] of this.entries()) if (matches(key)) entry.answer = undefined;
  }

  invalidateKey(key: string): void {
    this.flights.delete(key);
    const entry = this.entry(key);
    if (entry) entry.answer = undefined;
  }

  /** Lets go of the secrets in answers that are long out of use. */
  sweep(): void {
    const oldest = now() - this.settings.ttl - this.settings.stale_if_error - LINGER_MS;
    for (const [, entry] of this.entries()) {
      if (entry.answer && entry.answer.fetchedAt < oldest) entry.answer = undefined;
    }
  }

  *answers(): Iterable<[string, Answer<T>]> {
    for (const [key, { answer }] of this.entries()) if (answer) yield [key, answer];
  }

  private *entries(): Iterable<[string, Entry<T>]> {
    yield* this.proven.entries();
    yield* this.unproven.entries();
  }

  private entry(key: string): Entry<T> | undefined {
    return this.proven.get(key) ?? this.unproven.get(key);
  }

  private async ask(key: string, asker: Asker): Promise<Answer<T> & { stale?: true }> {
    const { signal, origin = '', impatient } = asker;
    const oldest = now() - this.settings.ttl;
    let failure: SourceFailure | undefined;
    for (;;) {
      try {
        signal.throwIfAborted();
        const flight = this.flights.get(key) ?? this.launch(key, origin);
        const inOutage = now() - this.failedAt < OUTAGE_MEMORY_MS && this.staleAnswer(key);
        const answer = await flight.join(signal, inOutage ? RETRY_MS : undefined);
        // A slow lookup that began before this login may have missed a revocation.
        if (answer && answer.fetchedAt < oldest) continue;
        if (answer) return answer;
      } catch (error) {
        // An outage explains a login's timeout better than the timeout does.
        if (signal.aborted) throw failure ?? error;
        if (!isUnreachable(error)) throw error;
        failure = error;
      }
      const stale = this.staleAnswer(key);
      if (stale) return { ...stale, stale: true };
      if (failure && impatient) throw failure;
      await sleep(RETRY_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  private staleAnswer(key: string): Answer<T> | undefined {
    const answer = this.entry(key)?.answer;
    const { ttl, stale_if_error } = this.settings;
    return answer && now() < answer.fetchedAt + ttl + stale_if_error ? answer : undefined;
  }

  private launch(key: string, origin: string): Flight<Answer<T>> {
    const isCurrent = (): boolean => this.flights.get(key) === flight;
    const flight: Flight<Answer<T>> = new Flight(
      async () => {
        const fetchedAt = now();
        try {
          const answer = { value: await this.fetch(key), fetchedAt };
          this.failedAt = -Infinity;
          if (isCurrent()) this.store(key, answer);
          return answer;
        } catch (error) {
          this.failedAt = isUnreachable(error) ? now() : -Infinity;
          throw error;
        }
      },
      () => isCurrent() && this.flights.delete(key),
    );
    if (this.proven.has(key)) this.queue.addProven(flight);
    else this.queue.addUnproven(flight, origin);
    this.flights.set(key, flight);
    return flight;
  }

  private store(key: string, answer: Answer<T>): void {
    const expiresAt = answer.fetchedAt + this.settings.ttl;
    const entry = this.entry(key);
    if (entry) Object.assign(entry, { answer, expiresAt });
    else this.unproven.set(key, { answer, expiresAt, doubtedAt: -Infinity });
  }
}
