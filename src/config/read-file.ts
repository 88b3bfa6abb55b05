import { fileFailure, readTextFile } from '../base/text-file.js';
import { ConfigError } from './error.js';

/** The text of the file that a key names. Throws a ConfigError whose `cause` is the system's error. */
export function readFileOf(key: string, path: string, maxBytes: number): string {
  try {
    return readTextFile(path, maxBytes);
  } catch (cause) {
    const error = new ConfigError(`${key}: cannot read ${path}: ${fileFailure(cause)}`);
    throw Object.assign(error, { cause });
  }
}
