import { getSystemErrorMap } from 'node:util';

export interface PgErrorOptions {
  readonly detail?: string;
  readonly hint?: string;
  /** The real cause and its fix. It goes to the log and never to the client. */
  readonly operatorNote?: string;
  /** PostgreSQL's own error fields by their code letter, as byte strings, to pass on whole. */
  readonly fields?: ReadonlyMap<string, string>;
  readonly cause?: unknown;
}

/** An error that a client may be told: a SQLSTATE and a message that hold no secret. */
export class PgError extends Error {
  override readonly name = 'PgError';
  readonly code: string;
  readonly detail: string | undefined;
  readonly hint: string | undefined;
  readonly operatorNote: string | undefined;
  readonly fields: ReadonlyMap<string, string> | undefined;

  constructor(code: string, message: string, options: PgErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.detail = options.detail;
    this.hint = options.hint;
    this.operatorNote = options.operatorNote;
    this.fields = options.fields;
  }
}

/** Hides an unexpected error from the client and keeps it for the log. */
export function asPgError(error: unknown): PgError {
  if (error instanceof PgError) return error;
  return new PgError('XX000', 'internal error in scrampool', {
    operatorNote: messageOf(error),
    cause: error,
  });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** What to tell the operator, never a client. */
export function causeOf(error: unknown): string {
  return (error instanceof PgError && error.operatorNote) || messageOf(error);
}

export function codeOf(error: unknown): string {
  return (error as NodeJS.ErrnoException | undefined)?.code ?? '';
}

/** The system's words, such as "permission denied", without the call, path or address. */
export function systemReason(error: unknown): string {
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? messageOf(error);
}
