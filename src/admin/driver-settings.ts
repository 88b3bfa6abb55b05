// The few of PostgreSQL's settings that drivers expect of any server, for one console session.

import { MAX_NAME_BYTES, toByteString, toText, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { VERSION } from '../base/version.js';
import { parameterStatus } from '../protocol/replies.js';
import type { ProxyCommand } from './command.js';
import type { Column, Result } from './result.js';

const FIXED: Readonly<Record<string, string>> = {
  server_version: `${VERSION}/scrampool`,
  server_encoding: 'UTF8',
  client_encoding: 'UTF8',
  DateStyle: 'ISO, MDY',
  TimeZone: 'UTC',
  integer_datetimes: 'on',
  standard_conforming_strings: 'on',
};

/** Drivers set these unasked. They govern only types that no console table has. */
const IRRELEVANT = new Set(['extra_float_digits', 'datestyle', 'timezone', 'intervalstyle']);

const DONE: Result = { rows: [], warnings: [] };

export class DriverSettings {
  applicationName: ByteString;

  constructor(startup: ReadonlyMap<ByteString, ByteString>) {
    this.applicationName = startup.get('application_name')?.slice(0, MAX_NAME_BYTES) ?? '';
  }

  statuses(): Buffer[] {
    return this.entries().map(([name, value]) => parameterStatus(name, value));
  }

  describe(name: string): Column[] | undefined {
    const found = this.find(name);
    return found && [{ name: found[0], type: 'text' }];
  }

  /** Undefined for a command that is not about these settings. */
  answer(command: ProxyCommand): Result | undefined {
    if (command.kind === 'set') return this.set(command.key, command.value);
    const found = command.kind === 'show' ? this.find(command.name) : undefined;
    return found && { ...DONE, rows: [[toText(found[1])]] };
  }

  private set(name: string, value: string): Result | undefined {
    if (IRRELEVANT.has(name)) return DONE;
    if (name === 'application_name') {
      this.applicationName = toByteString(value).slice(0, MAX_NAME_BYTES);
      return DONE;
    }
    const fixed = this.find(name)?.[1];
    if (fixed === undefined) return undefined;
    if (value.replace('-', '').toLowerCase() === fixed.toLowerCase()) return DONE;
    throw new PgError('0A000', `on the console, ${name} is always ${fixed}`);
  }

  private find(name: string): [string, ByteString] | undefined {
    return this.entries().find(([spelling]) => spelling.toLowerCase() === name);
  }

  private entries(): [string, ByteString][] {
    return [...Object.entries(FIXED), ['application_name', this.applicationName]];
  }
}
