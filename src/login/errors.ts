// The errors that end a login, in PostgreSQL's words, and `LoginStats`, which reports each outcome to
// the client, the log and the counters.

import { FailedProof } from '../auth/errors.js';
import type { HbaClient } from '../auth/hba/rules.js';
import { isUnreachable, type SourceFailure } from '../auth/sources/source.js';
import { MAX_NAME_BYTES, toText, type ByteString } from '../base/bytes.js';
import { asPgError, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { logOf, type Authenticated, type LoginMethod } from '../clients/client.js';
import { LinkClosedError } from '../net/reader.js';
import { errorResponse } from '../protocol/replies.js';
import { ForeignProtocol } from '../protocol/startup-packet.js';
import type { LoginAttempt } from './handshake.js';

export function certificateFailed(method: string, user: string, operatorNote: string): PgError {
  const what = method === 'trust' ? '"trust"' : 'certificate';
  return new FailedProof('28000', `${what} authentication failed for user "${user}"`, {
    operatorNote,
  });
}

export function noRule(client: HbaClient): PgError {
  const kind = client.physicalReplication ? 'replication connection from ' : '';
  return new PgError('28000', `no pg_hba.conf entry for ${kind}${describe(client)}`, {
    operatorNote: "no rule in scrampool's auth.hba_file matches; add one to let this client in",
  });
}

export function rejected(client: HbaClient): PgError {
  const kind = client.physicalReplication ? 'replication connection' : 'connection';
  return new PgError('28000', `pg_hba.conf rejects ${kind} for ${describe(client)}`, {
    operatorNote: "a reject rule in scrampool's auth.hba_file matches",
  });
}

/** The matching rule cannot be carried out, so the client is refused as by a `reject` rule. */
export function unusableRule(client: HbaClient, reason: string, cause = reason): PgError {
  return new PgError('28000', `${rejected(client).message}: ${reason}`, { operatorNote: cause });
}

export function tlsRequired(client: HbaClient): PgError {
  return new PgError('28000', noRule(client).message, {
    hint: 'This server requires TLS: connect with sslmode=require or stricter.',
    operatorNote: 'the client did not use TLS, and listen.tls.mode is require',
  });
}

export function cannotLearnInClear(user: string): PgError {
  return new PgError('28000', `the first login of user "${user}" needs an encrypted connection`, {
    hint: "Connect with sslmode=require or stricter, or log in once from scrampool's own machine.",
    operatorNote:
      'auth.learn asks for a password only over TLS, a unix socket or loopback; give scrampool a certificate with --tls-cert and --tls-key (listen.tls), and have the client use TLS',
  });
}

export function passwordWithheld(user: string): PgError {
  return new PgError('28000', `no password was sent for the first login of user "${user}"`, {
    operatorNote:
      'auth.learn asked for the password and the client left, as psql does before it prompts; a client with channel_binding=require or require_auth never sends one, so log in as this role once without those settings, or list the role in auth.file',
  });
}

export function consoleUnchecked(failure: SourceFailure): PgError {
  return new PgError(failure.code, 'scrampool cannot check this console login just now', {
    detail: 'PostgreSQL or the credential source is down, full or slow.',
    hint: 'Try again, or log in as a console user who is listed in auth.file.',
    operatorNote: failure.operatorNote,
  });
}

export function shuttingDown(): PgError {
  return new PgError('57P03', 'the database system is shutting down');
}

function describe({ address, user, database, tls, physicalReplication }: HbaClient): string {
  const host = address === 'unix' ? '[local]' : address;
  const where = physicalReplication ? '' : `, database "${database}"`;
  return `host "${host}", user "${user}"${where}, ${tls ? 'SSL encryption' : 'no encryption'}`;
}

/** `failure`: the proof was wrong. `refused`: anything else that ended in an error message. */
export type LoginResult = 'success' | 'failure' | 'refused' | 'timeout';

export interface LoginCount {
  readonly method: LoginMethod | 'none';
  readonly result: LoginResult;
  readonly count: number;
}

const TIMED_OUT = '57014';

export function timedOut(what = 'the login did not finish'): PgError {
  return new PgError(TIMED_OUT, 'canceling authentication due to timeout', {
    operatorNote: `${what} within listen.login_timeout`,
  });
}

/** Tells the client, the log and the counters how each login ended. */
export class LoginStats {
  private readonly counts = new Map<LoginCount['method'], Map<LoginResult, number>>();

  constructor(private readonly log: Logger) {}

  snapshot(): LoginCount[] {
    return [...this.counts].flatMap(([method, results]) =>
      [...results].map(([result, count]) => ({ method, result, count })),
    );
  }

  succeeded({ method, addresses }: LoginAttempt, login: Authenticated): void {
    this.count(method, 'success');
    if (!this.log.isLevelEnabled('info')) return;
    const { address, port, tls } = addresses;
    const application = applicationOf(login.parameters.get('application_name'));
    logOf(this.log, login).info({ address, port, tls, method, application }, 'client logged in');
  }

  /** Also closes the connection. */
  failed(attempt: LoginAttempt, error: unknown): void {
    const { link, names, aborted, addresses, method, rule } = attempt;
    const fields = { client: attempt.id, address: addresses.address, port: addresses.port };

    if (hasLeft(error, aborted)) {
      if (names) this.log.debug({ ...fields, ...names }, 'client left during login');
      link.destroy();
      return;
    }

    if (attempt.forConsole && isUnreachable(error)) error = consoleUnchecked(error);
    const refusal = asPgError(!names && aborted instanceof PgError ? aborted : error);
    const reply =
      refusal instanceof ForeignProtocol ? refusal.reply : errorResponse('FATAL', refusal);
    if (reply) attempt.send(reply);
    link.end();

    const { code, message: reason, operatorNote, detail } = refusal;
    const err = refusal === error || code !== 'XX000' ? undefined : refusal;
    const cause = operatorNote ?? detail;
    const application = applicationOf(attempt.application);
    this.log.warn(
      { ...fields, ...names, application, method, rule, code, reason, cause, err },
      names ? 'login failed' : 'connection refused before login',
    );
    if (!names) return;
    if (refusal instanceof FailedProof) this.count(method, 'failure');
    else this.count(method, (aborted as PgError)?.code === TIMED_OUT ? 'timeout' : 'refused');
  }

  private count(method: LoginCount['method'] = 'none', result: LoginResult): void {
    let results = this.counts.get(method);
    if (!results) this.counts.set(method, (results = new Map<LoginResult, number>()));
    results.set(result, (results.get(result) ?? 0) + 1);
  }
}

function applicationOf(name: ByteString | undefined): string | undefined {
  return name ? toText(name.slice(0, MAX_NAME_BYTES)) : undefined;
}

/** Health checks leave at any point, and so does psql in order to ask for a password. */
function hasLeft(error: unknown, aborted: unknown): boolean {
  if (aborted instanceof PgError) return false;
  if (!(error instanceof PgError)) return (aborted ?? error) instanceof LinkClosedError;
  return error.code === '08P01' && error.cause instanceof LinkClosedError;
}
