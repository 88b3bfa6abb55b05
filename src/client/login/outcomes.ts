import type { Logger } from '../../base/log.js';
import { asRefusal, Refusal } from '../../base/refusal.js';
import { LinkClosedError } from '../../net/reader.js';
import { errorResponse } from '../../protocol/replies.js';
import { ForeignProtocol } from '../../protocol/startup-packet.js';
import type { Attempt } from './attempt.js';
import type { LoginMethod } from './login.js';
import { FailedProof } from './refusals.js';

/** `failure`: the proof was wrong. `refused`: anything else that ended in an error message. */
export type LoginResult = 'success' | 'failure' | 'refused' | 'timeout';

export interface LoginCount {
  readonly method: LoginMethod | 'none';
  readonly result: LoginResult;
  readonly count: number;
}

const TIMED_OUT = '57014';

export function timedOut(what = 'the login did not finish'): Refusal {
  return new Refusal(TIMED_OUT, 'canceling authentication due to timeout', {
    operatorNote: `${what} within listen.login_timeout`,
  });
}

/** Tells the client, the log and the counters how each login ended. */
export class Outcomes {
  private readonly counts = new Map<LoginCount['method'], Map<LoginResult, number>>();

  constructor(private readonly log: Logger) {}

  snapshot(): LoginCount[] {
    return [...this.counts].flatMap(([method, results]) =>
      [...results].map(([result, count]) => ({ method, result, count })),
    );
  }

  succeeded({ method, addresses }: Attempt, log: Logger): void {
    this.count(method, 'success');
    const { address, port, tls } = addresses;
    log.info({ address, port, tls, method }, 'client logged in');
  }

  /** Also closes the connection. */
  failed(attempt: Attempt, error: unknown): void {
    const { link, names, aborted, addresses, method, rule } = attempt;
    const fields = { client: attempt.id, address: addresses.address, port: addresses.port };

    if (hasLeft(error, aborted)) {
      if (names) this.log.debug({ ...fields, ...names }, 'client left during login');
      link.destroy();
      return;
    }

    const refusal = asRefusal(!names && aborted instanceof Refusal ? aborted : error);
    const reply =
      refusal instanceof ForeignProtocol ? refusal.reply : errorResponse('FATAL', refusal);
    if (reply) attempt.send(reply);
    link.end();

    const { code, message: reason, operatorNote, detail } = refusal;
    const err = refusal === error || code !== 'XX000' ? undefined : refusal;
    const cause = operatorNote ?? detail;
    this.log.warn(
      { ...fields, ...names, method, rule, code, reason, cause, err },
      names ? 'login failed' : 'connection refused before login',
    );
    if (!names) return;
    if (refusal instanceof FailedProof) this.count(method, 'failure');
    else this.count(method, (aborted as Refusal)?.code === TIMED_OUT ? 'timeout' : 'refused');
  }

  private count(method: LoginCount['method'] = 'none', result: LoginResult): void {
    let results = this.counts.get(method);
    if (!results) this.counts.set(method, (results = new Map<LoginResult, number>()));
    results.set(result, (results.get(result) ?? 0) + 1);
  }
}

/** Health checks leave at any point, and so does psql in order to ask for a password. */
function hasLeft(error: unknown, aborted: unknown): boolean {
  if (aborted instanceof Refusal) return false;
  if (!(error instanceof Refusal)) return (aborted ?? error) instanceof LinkClosedError;
  return error.code === '08P01' && error.cause instanceof LinkClosedError;
}
