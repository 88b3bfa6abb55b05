import { InvalidArgumentError } from 'commander';
import { MAX_NAME_BYTES } from '../base/bytes.js';

/** Parses a flag's value. The name is taken as it is, without SQL's case folding or quotes. */
export function roleName(value: string): string {
  if (value === '' || Buffer.byteLength(value) > MAX_NAME_BYTES || /[\r\n]/.test(value)) {
    throw new InvalidArgumentError(`Expected a role name of 1 to ${MAX_NAME_BYTES} bytes.`);
  }
  // GRANT reads this name as "everyone", even in quotes.
  if (value === 'public') throw new InvalidArgumentError('"public" is not a role.');
  return value;
}
