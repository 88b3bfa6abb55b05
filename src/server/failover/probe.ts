import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { untilAborted } from '../../base/abort.js';
import { now } from '../../base/clock.js';
import { Refusal } from '../../base/refusal.js';
import { connectDriver } from '../driver.js';
import type { Endpoint } from '../endpoint.js';
import { asFailure, refusedBy, type ServerFailure, unreachable } from '../failure.js';
import type { LoginSource, ProbeLogins } from './probe-logins.js';
import { PROBE_PARAMETERS, type Reading, takeReading } from './reading.js';

const PROBE_INTERVAL_MS = 250;
/** With the interval, this lets a hung primary's successor take over within two seconds. */
export const SILENCE_MS = 1250;
/** A login may take longer than a query. Nothing is decided without a new host for this long. */
const PROBE_LOGIN_MS = 3000;
/** Each refusal is a line in the server's log, so refused logins are repeated more slowly. */
const REFUSED_INTERVAL_MS = 2000;
const MAX_LOGINS_PER_ROUND = 4;

export interface ProbeTarget {
  readonly logins: ProbeLogins;
  measuresLag(): boolean;
  locate(): Promise<void>;
  newEndpoint(): Endpoint;
  /** Whether the host is being given work, which must stop as soon as it falls silent. */
  isUp(): boolean;
  onReading(reading: Reading): void;
  onFailure(failure: ServerFailure): void;
  /** There is nobody to log in as. */
  onBlind(): void;
}

/** Asks one host for its role, over and over, on a connection of its own. */
export class Probe {
  /** Whether a round is under way. */
  busy = false;
  /** When the latest round began. */
  beganAt = 0;
  private connection: { readonly client: pg.Client; readonly source: LoginSource } | undefined;
  /** Aborted to end the present round, or the pause after it, and start the next. */
  private round = new AbortController();
  private stopped = false;

  constructor(private readonly target: ProbeTarget) {
    void this.run();
  }

  /** Starts afresh on a new connection. */
  restart(): void {
    void this.connection?.client.end();
    this.connection = undefined;
    this.round.abort();
  }

  /** A connection does not outlive the login that it borrowed. */
  loginsChanged(): void {
    if (this.connection && !this.target.logins.has(this.connection.source)) this.restart();
  }

  stop(): void {
    this.stopped = true;
    this.restart();
  }

  private async run(): Promise<void> {
    // The host that is making this probe is not complete yet.
    await Promise.resolve();
    while (!this.stopped) {
      const { signal } = (this.round = new AbortController());
      this.busy = true;
      this.beganAt = now();
      const pauseMs = await this.ask(signal);
      this.busy = false;
      await sleep(pauseMs, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }

  /** Returns how long to wait before the next round. */
  private async ask(round: AbortSignal): Promise<number> {
    const established = this.connection !== undefined;
    const limit = new AbortController();
    const giveUp = (): void => limit.abort();
    round.addEventListener('abort', giveUp);
    const alarms = [alarm(established ? SILENCE_MS : PROBE_LOGIN_MS, giveUp)];
    if (!established && this.target.isUp()) {
      alarms.push(alarm(SILENCE_MS, () => this.target.onFailure(silence())));
    }
    try {
      const client = this.connection?.client ?? (await this.connect(limit.signal));
      const reading = client && takeReading(client, this.target.measuresLag());
      if (reading) this.target.onReading(await untilAborted(reading, limit.signal));
      else this.target.onBlind();
      this.loginsChanged();
      return PROBE_INTERVAL_MS;
    } catch (error) {
      if (round.aborted) return 0;
      void this.connection?.client.end();
      this.connection = undefined;
      // A session can be ended on a healthy host. Only a new one tells.
      if (established && !limit.signal.aborted) return 0;
      const failure = classify(error, limit.signal);
      this.target.onFailure(failure);
      return failure.kind === 'unreachable' ? PROBE_INTERVAL_MS : REFUSED_INTERVAL_MS;
    } finally {
      round.removeEventListener('abort', giveUp);
      for (const cancel of alarms) cancel();
    }
  }

  private async connect(signal: AbortSignal): Promise<pg.Client | undefined> {
    const { logins } = this.target;
    const refusals: ServerFailure[] = [];
    for (const source of logins.inOrder()) {
      try {
        const login = await source();
        if (!login) continue;
        await untilAborted(this.target.locate(), signal);
        const endpoint = this.target.newEndpoint();
        const client = await connectDriver({
          ...login,
          endpoint,
          parameters: PROBE_PARAMETERS,
          signal,
        });
        return this.adopt(client, source, signal);
      } catch (error) {
        const failure = asFailure(error, signal);
        if (failure.kind === 'unreachable') throw failure;
        logins.demote(source);
        if (refusals.push(failure) >= MAX_LOGINS_PER_ROUND) break;
      }
    }
    if (refusals[0]) throw refusals[0];
    return undefined;
  }

  private adopt(client: pg.Client, source: LoginSource, signal: AbortSignal): pg.Client {
    if (signal.aborted) {
      void client.end();
      throw silence();
    }
    this.connection = { client, source };
    return client;
  }
}

function silence(): ServerFailure {
  return unreachable('the server did not answer in time');
}

function classify(error: unknown, signal: AbortSignal): ServerFailure {
  if (!(error instanceof pg.DatabaseError)) return asFailure(error, signal);
  return refusedBy(new Refusal(error.code ?? 'XX000', error.message));
}

/** A timer that first lets waiting input be read, so that our own stall is not taken for a host's. */
function alarm(ms: number, ring: () => void): () => void {
  let immediate: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => (immediate = setImmediate(ring)), ms).unref();
  return () => {
    clearTimeout(timer);
    clearImmediate(immediate);
  };
}
