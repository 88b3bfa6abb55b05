import { asRefusal, Refusal } from '../../base/refusal.js';
import type { PoolMode } from '../../config/model.js';
import type { Verdict } from '../../pool/contract.js';
import { ServerFailure } from '../../server/failure.js';

/** How long a waiter hopes for an open server to come free, when no new one can be had. */
const PATIENCE_MS = 1000;
/** Lost connections, lack of resources, shutdown and start-up, and I/O errors. */
const PASSING_CODE = /^(08(?!P01)|53|57|58)/;
/** The role may not log in, or the database is missing or closed. */
const POOL_WIDE_CODE = /^(28|3D|55000)/;

export interface Attempt {
  readonly mode: PoolMode;
  readonly usedClientKey: boolean;
  readonly hadParameters: boolean;
}

/** What a failed server login means for the clients that wait. */
export function verdictOn(error: unknown, attempt: Attempt): Verdict {
  const refusal = asRefusal(error);
  const kind = error instanceof ServerFailure ? error.kind : undefined;
  if (kind === 'key-mismatch' && attempt.usedClientKey) {
    // Connected clients outlive a change of password, as they do on PostgreSQL.
    const patience = attempt.mode === 'session' ? PATIENCE_MS : Infinity;
    return { kind: 'lasting', refusal: outdatedKey(refusal), patience };
  }
  const fromServer = kind === 'refused' || kind === undefined;
  if (kind === 'unreachable' || (fromServer && PASSING_CODE.test(refusal.code))) {
    return { kind: 'passing', refusal };
  }
  if (kind === 'refused' && attempt.hadParameters && !isPoolWide(refusal)) {
    return { kind: 'request', refusal };
  }
  return { kind: 'lasting', refusal, patience: PATIENCE_MS };
}

/** 42501 is also the code for a parameter that the role may not set. */
function isPoolWide({ code, fields }: Refusal): boolean {
  return POOL_WIDE_CODE.test(code) || fields?.get('R') === 'CheckMyDatabase';
}

function outdatedKey(cause: Refusal): Refusal {
  return new Refusal('28P01', 'the server does not accept the key from this login: reconnect', {
    detail: "The role's password has changed, or its name now belongs to another role.",
    operatorNote: cause.operatorNote ?? cause.message,
    cause,
  });
}

export function waitTimedOut(failure: Refusal | undefined): Refusal {
  const message = 'timed out waiting for a server connection (pool.wait_timeout)';
  if (!failure) {
    return new Refusal('53300', message, {
      operatorNote:
        'no server came free: shorten transactions, or raise the limit that was reached',
    });
  }
  return new Refusal(failure.code, message, {
    detail: `The last attempt to connect failed: ${failure.message}`,
    operatorNote: failure.operatorNote ?? failure.message,
  });
}
