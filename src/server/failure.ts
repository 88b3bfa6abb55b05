import { messageOf, Refusal, type RefusalOptions } from '../base/refusal.js';

export type FailureKind =
  /** The network, a timeout, or a server that is starting or stopping. */
  | 'unreachable'
  | 'tls'
  /** The server broke the protocol, or failed to prove itself. */
  | 'protocol'
  /** What we hold for the role is not what the server holds. */
  | 'key-mismatch'
  /** The server asks for a method that we have no secret for, or will not use. */
  | 'no-secret'
  /** Any other error from the server, with its SQLSTATE and fields. */
  | 'refused';

/** Why a server connection could not be opened. Hosts and causes are in the operator's note only. */
export class ServerFailure extends Refusal {
  constructor(
    readonly kind: FailureKind,
    code: string,
    message: string,
    options?: RefusalOptions,
  ) {
    super(code, message, options);
  }

  /** The same failure with more said to the operator. */
  noting(rewrite: (note: string) => string): ServerFailure {
    const { kind, code, message, fields, cause } = this;
    const operatorNote = rewrite(this.operatorNote ?? message);
    return new ServerFailure(kind, code, message, { fields, cause, operatorNote });
  }
}

export function unreachable(operatorNote: string, cause?: unknown): ServerFailure {
  const message = 'could not connect to the database server';
  return new ServerFailure('unreachable', '08006', message, { operatorNote, cause });
}

export function tlsFailure(operatorNote: string, cause?: unknown): ServerFailure {
  const message = 'could not secure the connection to the database server';
  return new ServerFailure('tls', '08006', message, { operatorNote, cause });
}

export function violation(operatorNote: string, cause?: unknown): ServerFailure {
  const message = 'the database server broke the protocol during login';
  return new ServerFailure('protocol', '08P01', message, { operatorNote, cause });
}

export function keyMismatch(operatorNote: string): ServerFailure {
  const message = 'the database server holds another password for this role';
  return new ServerFailure('key-mismatch', '28P01', message, { operatorNote });
}

export function noSecret(operatorNote: string, cause?: unknown): ServerFailure {
  const message = 'scrampool cannot authenticate to the database server';
  return new ServerFailure('no-secret', '28000', message, { operatorNote, cause });
}

const CANNOT_CONNECT_NOW = new Set(['57P01', '57P02', '57P03']);
/** By SQLSTATE, or by words of the message where that says too little. */
const ADVICE = [
  ['28P01', "the role's password has changed or expired, or the configured one is wrong"],
  ['53300', 'keep max_server_connections below max_connections and any CONNECTION LIMIT'],
  ['pg_hba.conf', "the server's pg_hba.conf must admit the proxy's address"],
  [
    'channel binding',
    'something between the proxy and the server ends TLS with its own certificate',
  ],
] as const;

/** An ErrorResponse during login. */
export function refusedBy({ code, message, fields }: Refusal): ServerFailure {
  const down = CANNOT_CONNECT_NOW.has(code);
  const kind = down ? 'unreachable' : code === '28P01' ? 'key-mismatch' : 'refused';
  const advice = ADVICE.find(([clue]) => code === clue || message.includes(clue))?.[1];
  const operatorNote = `the server said: ${message}${advice ? ` (${advice})` : ''}`;
  return new ServerFailure(kind, code, message, { fields, operatorNote });
}

/** Classifies whatever ended an attempt. A plain Refusal comes from reading a malformed message. */
export function asFailure(error: unknown, signal: AbortSignal): ServerFailure {
  if (error instanceof ServerFailure) return error;
  if (signal.aborted) return unreachable('the server did not answer in time', signal.reason);
  if (error instanceof Refusal) {
    return violation(
      `the server sent a bad message: ${error.operatorNote ?? error.message}`,
      error,
    );
  }
  return unreachable(messageOf(error), error);
}
