export interface RefusalOptions {
  readonly detail?: string;
  readonly hint?: string;
  /** The real cause and its fix. It goes to the log and never to the client. */
  readonly operatorNote?: string;
  /** PostgreSQL's own error fields by their code letter, as byte strings, to pass on whole. */
  readonly fields?: ReadonlyMap<string, string>;
  readonly cause?: unknown;
}

/** An error that a client may be told: a SQLSTATE and a message that hold no secret. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
  readonly code: string;
  readonly detail: string | undefined;
  readonly hint: string | undefined;
  readonly operatorNote: string | undefined;
  readonly fields: ReadonlyMap<string, string> | undefined;

  constructor(code: string, message: string, options: RefusalOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.detail = options.detail;
    this.hint = options.hint;
    this.operatorNote = options.operatorNote;
    this.fields = options.fields;
  }
}

/** Hides an unexpected error from the client and keeps it for the log. */
export function asRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  return new Refusal('XX000', 'internal error in scrampool', {
    operatorNote: messageOf(error),
    cause: error,
  });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** What to tell the operator, never a client. */
export function causeOf(error: unknown): string {
  return (error instanceof Refusal && error.operatorNote) || messageOf(error);
}
