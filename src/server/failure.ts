// Why a server could not be reached or refused a login (`ServerFailure`), and which of PostgreSQL's
// own limits on connections a refusal stands for (`isFull`, `limitReached`).

import { messageOf, PgError, type PgErrorOptions } from '../base/errors.js';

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
export class ServerFailure extends PgError {
  constructor(
    readonly kind: FailureKind,
    code: string,
    message: string,
    options?: PgErrorOptions,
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
export function refusedBy({ code, message, fields }: PgError): ServerFailure {
  const down = CANNOT_CONNECT_NOW.has(code);
  const kind = down ? 'unreachable' : code === '28P01' ? 'key-mismatch' : 'refused';
  const advice = ADVICE.find(([clue]) => code === clue || message.includes(clue))?.[1];
  const operatorNote = `the server said: ${message}${advice ? ` (${advice})` : ''}`;
  return new ServerFailure(kind, code, message, { fields, operatorNote });
}

/** Classifies whatever ended an attempt. A plain PgError comes from reading a malformed message. */
export function asFailure(error: unknown, signal: AbortSignal): ServerFailure {
  if (error instanceof ServerFailure) return error;
  if (signal.aborted) return unreachable('the server did not answer in time', signal.reason);
  if (error instanceof PgError) {
    return violation(
      `the server sent a bad message: ${error.operatorNote ?? error.message}`,
      error,
    );
  }
  return unreachable(messageOf(error), error);
}

/** Connection, resources, operator intervention, rollback, lock timeout: trying again can help. */
export const TRANSIENT_CODES = /^(08|53|57|58|40|55P03)/;

/** Whether a login that failed may pass later, with nothing changed by the operator. */
export function isTransient(error: unknown): boolean {
  if (!(error instanceof ServerFailure)) return true;
  const { kind, code } = error;
  return kind === 'unreachable' || (kind === 'refused' && TRANSIENT_CODES.test(code));
}

/** The CONNECTION LIMIT of the role or of the database. The routine's name is never translated. */
export function isConnectionLimit({ code, fields }: PgError): boolean {
  return (
    code === '53300' && /^(InitializeSessionUserId|CheckMyDatabase)$/.test(fields?.get('R') ?? '')
  );
}

/** A 53300 from a server that has accepted the proof. "Too many clients already" comes before it. */
export function isLimitAfterProof(refusal: PgError): boolean {
  const reservedSlots = refusal.code === '53300' && refusal.fields?.get('R') === 'InitPostgres';
  return reservedSlots || isConnectionLimit(refusal);
}

export interface ServerLogin {
  /** `host:port`. */
  readonly host: string;
  readonly user: string;
  readonly database: string;
}

/** Keys for `max_connections`, the role's CONNECTION LIMIT and the database's, in that order. */
export function serverLimits({ host, user, database }: ServerLogin): [string, string, string] {
  return [
    `server\0${host}`,
    `server role\0${host}\0${user}`,
    `server database\0${host}\0${database}`,
  ];
}

/** Whether the login could have passed had an ordinary connection closed. */
export function isFull(error: unknown): error is ServerFailure {
  return (
    error instanceof ServerFailure &&
    error.code === '53300' &&
    !error.message.includes('max_wal_senders')
  );
}

/** The message is translated, so the limit is told by the C function that raised the error. */
export function limitReached({ fields }: ServerFailure, login: ServerLogin): string {
  const [server, role, database] = serverLimits(login);
  const routine = fields?.get('R');
  if (routine === 'InitializeSessionUserId') return role;
  return routine === 'CheckMyDatabase' ? database : server;
}

export function connectionLost(operatorNote?: string): PgError {
  return new PgError('08006', 'the connection to the database server was lost', {
    ...(operatorNote && { operatorNote }),
  });
}
