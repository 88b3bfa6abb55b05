// Asks PostgreSQL about a secret by logging in with it and leaving. `TrialLogins.run` serves the
// learned source and the console. It uses no pool, so it works while the pools are paused or have no key.

import { causeOf } from '../base/errors.js';
import type { ResolvedDatabase } from '../config/model.js';
import type { HostDirectory, HostGroup } from '../hosts/directory.js';
import { TERMINATE } from '../protocol/requests.js';
import { ScramError, type ScramKeys } from '../scram/index.js';
import { openBackend, type OpenOptions } from '../server/connect.js';
import { directEndpoint, type Endpoint } from '../server/endpoint.js';
import { isTransient, ServerFailure, unreachable } from '../server/failure.js';
import { SourceFailure } from './sources/source.js';

/** A host that is not the last to be tried gets this long. */
const HOST_ATTEMPT_MS = 2000;

export type Trial = Pick<OpenOptions, 'user' | 'database' | 'secret' | 'scramOnly'>;

export type TrialVerdict =
  | {
      readonly accepted: true;
      /** From a SCRAM exchange that ended in a valid signature of the server's. */
      readonly keys: ScramKeys | undefined;
      /** What the server said against the session afterwards, such as NOLOGIN or a limit. */
      readonly refusal: ServerFailure | undefined;
      readonly standby: boolean;
    }
  | { readonly accepted: false; readonly refusal: ServerFailure };

export function isNoLogin({ refusal }: TrialVerdict): boolean {
  return refusal?.code === '28000' && refusal.fields?.get('R') === 'InitializeSessionUserId';
}

export class TrialLogins {
  /** The label of the host that last accepted a login and was no standby. */
  private primary: string | undefined;

  constructor(
    private readonly database: ResolvedDatabase,
    private readonly hosts: HostDirectory,
    private readonly connectMs: number,
  ) {}

  /**
   * Rejects with a SourceFailure if no host gives a verdict. A standby may still hold a former
   * password, and only a finished login shows that its host is none. Without such a login, the
   * strictest verdict counts.
   */
  async run(trial: Trial): Promise<TrialVerdict> {
    const group = this.hosts.lookupGroup(this.database);
    const endpoints = this.endpointsOf(group);
    const failures: unknown[] = [];
    let fallback: TrialVerdict | undefined;
    for (const endpoint of endpoints) {
      const limitMs = endpoint === endpoints.at(-1) ? this.connectMs : HOST_ATTEMPT_MS;
      try {
        const verdict = await this.runOn(group, endpoint, trial, limitMs);
        if (verdict.accepted && !verdict.standby && !verdict.refusal) {
          this.primary = endpoint.label;
          return verdict;
        }
        if (!fallback || strictnessOf(verdict) > strictnessOf(fallback)) fallback = verdict;
      } catch (error) {
        failures.push(error);
      }
    }
    if (fallback) return fallback;
    throw new SourceFailure(
      failures.some(isTransient) ? 'unreachable' : 'refused',
      `the login as "${trial.user}" got no verdict: ${failures.map(causeOf).join('; ')}`,
    );
  }

  /** Without a lookup role, no host is known as the primary until a pool lends its key to the probes. */
  private endpointsOf(group: HostGroup): Endpoint[] {
    const [known] = group.candidates();
    if (known) return [known];
    return this.database.hosts
      .map(({ host, port }) => directEndpoint(host, port))
      .sort((a, b) => Number(b.label === this.primary) - Number(a.label === this.primary));
  }

  private async runOn(
    group: HostGroup,
    endpoint: Endpoint,
    trial: Trial,
    limitMs: number,
  ): Promise<TrialVerdict> {
    const attempt = new AbortController();
    const timer = limitMs > 0 ? setTimeout(() => attempt.abort(), limitMs) : undefined;
    // A failover must not wait for a login on the old host to time out.
    const stopWatching = group.onChange(() => {
      if (group.isLost(endpoint)) attempt.abort(unreachable(`${endpoint.label} was left`));
    });
    let proven: { keys: ScramKeys | undefined } | undefined;
    try {
      const { link, parameters } = await openBackend({
        ...trial,
        // A stranger's wrong password says nothing about the host's health.
        endpoint: { ...endpoint, report: undefined },
        tls: this.database.tls,
        parameters: [['application_name', 'scrampool login check']],
        signal: attempt.signal,
        trial: true,
        onAuthenticated: (keys) => (proven = { keys }),
      });
      // The backend counts against CONNECTION LIMIT until it closes, and a pool's login comes next.
      await new Promise<void>((resolve) => {
        link.whenClosed(() => resolve());
        link.write(TERMINATE);
        link.resume();
        link.end();
      });
      const standby = parameters.get('in_hot_standby') === 'on';
      return { accepted: true, keys: proven?.keys, refusal: undefined, standby };
    } catch (error) {
      if (!(error instanceof ServerFailure)) throw error;
      if (proven && error.kind === 'refused') {
        return { accepted: true, keys: proven.keys, refusal: error, standby: false };
      }
      if (isDenial(error)) return { accepted: false, refusal: error };
      throw error;
    } finally {
      clearTimeout(timer);
      stopWatching();
    }
  }
}

function strictnessOf(verdict: TrialVerdict): number {
  if (!verdict.accepted) return 3;
  return isNoLogin(verdict) ? 2 : Number(verdict.refusal !== undefined);
}

/** The failure is about the role or its secret, and not about the host or the way there. */
function isDenial({ kind, code, cause }: ServerFailure): boolean {
  if (cause instanceof ScramError) return cause.failure === 'unsafe-parameters';
  return (
    kind === 'key-mismatch' || kind === 'no-secret' || (kind === 'refused' && code === '28000')
  );
}
