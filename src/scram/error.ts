/** Each failure with the SQLSTATE that PostgreSQL gives it, or the nearest one. */
const SQLSTATES = {
  malformed: '08P01',
  unsupported: '0A000',
  'channel-binding': '28000',
  'invalid-proof': '28P01',
  'invalid-signature': '28000',
  'key-mismatch': '28P01',
  'unsafe-parameters': '28000',
  'out-of-order': 'XX000',
} as const;

export type ScramFailure = keyof typeof SQLSTATES;

/** Neither the message nor the detail repeats any input, so both are safe to log and to send. */
export class ScramError extends Error {
  override readonly name = 'ScramError';
  readonly sqlState: string;

  constructor(
    readonly failure: ScramFailure,
    message: string,
    readonly detail?: string,
  ) {
    super(message);
    this.sqlState = SQLSTATES[failure];
  }
}

export function malformed(detail: string): ScramError {
  return new ScramError('malformed', 'malformed SCRAM message', detail);
}

export function outOfOrder(step: string): ScramError {
  return new ScramError('out-of-order', `SCRAM step "${step}" is out of order`);
}
