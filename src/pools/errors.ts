// The errors that pools give their clients, and what a failed server login means for a queue.

import { asPgError, PgError } from '../base/errors.js';
import type { PoolMode } from '../config/model.js';
import { isFull, ServerFailure } from '../server/failure.js';
import type { OpenFailure } from './generic/contract.js';

export const CLIENT_LEFT: PgError = new PgError('08006', 'the client has left');

export function administered(cause: string): PgError {
  return new PgError('57P01', `terminating connection due to administrator command: ${cause}`);
}

export function tooManyPools(limit: number): PgError {
  return new PgError('53300', 'too many pools', {
    operatorNote: `one process serves at most ${limit} pairs of database and role at once`,
  });
}

export function noRoomForDedicated(): PgError {
  return new PgError('53300', 'too many connections for LISTEN and replication', {
    detail: 'The remaining server connections are kept for queries.',
    operatorNote:
      'dedicated connections leave a fifth of each limit, and every pool.min_size: raise max_server_connections, or the limit on the server',
  });
}

export function tooSlow(): ServerFailure {
  return new ServerFailure('unreachable', '08006', 'timed out connecting to the server', {
    operatorNote: 'the server did not finish the login within timeouts.server_connect',
  });
}

export function hostChanged(): ServerFailure {
  return new ServerFailure('unreachable', '08006', 'the server is down or has changed its role');
}

export function outdatedKey(cause: PgError): PgError {
  return new PgError('28P01', 'the server does not accept the key from this login: reconnect', {
    detail: "The role's password has changed, or its name now belongs to another role.",
    operatorNote: cause.operatorNote ?? cause.message,
    cause,
  });
}

const WAIT_TIMED_OUT = 'timed out waiting for a server connection';

export function isWaitTimeout({ message }: PgError): boolean {
  return message.startsWith(WAIT_TIMED_OUT);
}

export function waitTimedOut(
  failure: PgError | undefined,
  key = 'pool.wait_timeout',
  advice = 'SHOW ACTIVITY names what holds the pool',
): PgError {
  const message = `${WAIT_TIMED_OUT} (${key})`;
  if (!failure) {
    return new PgError('53300', message, {
      operatorNote: `no server came free: ${advice}`,
    });
  }
  return new PgError(failure.code, message, {
    detail: `The last attempt to connect failed: ${failure.message}`,
    operatorNote: failure.operatorNote ?? failure.message,
  });
}

/** How long a client waits for an open server to come free, when no new server can be opened. */
const PATIENCE_MS = 1000;
/** Lost connections, lack of resources, shutdown and start-up, and I/O errors. */
const PASSING_CODE = /^(08(?!P01)|53|57|58)/;
/** The role may not log in, or the database is missing or closed. */
const POOL_WIDE_CODE = /^(28|3D|55000)/;

interface FailedLogin {
  readonly mode: PoolMode;
  readonly usedClientKey: boolean;
  readonly hadParameters: boolean;
}

/** What a failed server login means for the clients that wait. */
export function classifyFailure(error: unknown, attempt: FailedLogin): OpenFailure {
  const refusal = asPgError(error);
  if (isFull(error)) return { kind: 'full', refusal };
  const kind = error instanceof ServerFailure ? error.kind : undefined;
  if (kind === 'key-mismatch' && attempt.usedClientKey) {
    // Connected clients outlive a change of password, as they do on PostgreSQL.
    const patience = attempt.mode === 'session' ? PATIENCE_MS : Infinity;
    return { kind: 'lasting', refusal: outdatedKey(refusal), patience };
  }
  if (isPassing(refusal)) return { kind: 'passing', refusal };
  if (kind === 'refused' && attempt.hadParameters && !isPoolWide(refusal)) {
    return { kind: 'request', refusal };
  }
  return { kind: 'lasting', refusal, patience: PATIENCE_MS };
}

/** Whether a login that failed like this is worth trying again. */
export function isPassing(refusal: PgError): boolean {
  const kind = refusal instanceof ServerFailure ? refusal.kind : 'refused';
  return kind === 'unreachable' || (kind === 'refused' && PASSING_CODE.test(refusal.code));
}

/** 42501 is also the code for a parameter that the role may not set. */
function isPoolWide({ code, fields }: PgError): boolean {
  return POOL_WIDE_CODE.test(code) || fields?.get('R') === 'CheckMyDatabase';
}
