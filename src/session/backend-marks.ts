// What a backend keeps through DISCARD ALL: the name of every custom setting that was ever set on it,
// its libraries, the fact that it has used temporary buffers, and its random seed. These are the marks
// of a server. `relay/marks.ts` decides which of them a client needs present or absent.

import type { ByteString } from '../base/bytes.js';
import { isCustom } from '../sql/findings.js';
import type { Settings } from './settings.js';
import { serverText } from './sql.js';

/** The mark of a backend that has used a temporary table, after which this setting cannot change. */
export const TEMP_BUFFERS: ByteString = 'temp_buffers';

/** The mark of a backend that has run PL/pgSQL, which defines this setting as it loads. */
export const PLPGSQL: ByteString = 'plpgsql.extra_errors';

const PLPGSQL_SETTINGS =
  /^plpgsql\.(variable_conflict|print_strict_params|check_asserts|extra_(warnings|errors))$/;

/** A server with more names or libraries than this is closed after its lease. */
export const MAX_SERVER_MARKS = 10_000;

/** `SET plpgsql.made_up = on` works until PL/pgSQL is loaded, which takes no more than a trigger. */
export function isReservedByPlpgsql(name: ByteString): boolean {
  return name.startsWith('plpgsql.') && !PLPGSQL_SETTINGS.test(name);
}

export class BackendMarks {
  /** Each custom name that the backend may have, and whether that is certain. A statement can fail before it sets one. */
  readonly names = new Map<ByteString, boolean>();
  readonly libraries = new Map<ByteString, boolean>();
  /** The client whose `setseed` decides what `random()` returns, or 0. */
  seededBy = 0;
  /** How many leases it has had, the present one included. */
  leases = 0;

  /** False while the backend has never had a name, a library or a seed. */
  any = false;

  /** How often code has run that may have set names which we never saw. */
  private unseenRuns = 0;
  /** The names that it was asked for and lacked, each with the `epochOf` that moment. */
  private lacked: Map<ByteString, number> | undefined;

  get full(): boolean {
    return this.names.size + this.libraries.size >= MAX_SERVER_MARKS;
  }

  noteLease(): void {
    this.leases++;
  }

  noteSeed(clientId: number): void {
    this.seededBy = clientId;
    this.any = true;
  }

  noteLibrary(name: ByteString, certain: boolean): void {
    this.libraries.set(name, certain);
    this.any = true;
  }

  notePossible(name: ByteString): void {
    this.any = true;
    if (!this.names.has(name) && !this.full) this.names.set(name, false);
  }

  noteSettings(settings: Settings, certain: boolean): void {
    for (const name of settings.values.keys()) {
      if (!isCustom(name)) continue;
      if (certain) this.noteAnswer(name, true);
      else this.notePossible(name);
    }
  }

  noteUnseenCode(): void {
    this.unseenRuns++;
  }

  noteAnswer(name: ByteString, present: boolean): void {
    if (present) {
      this.any = true;
      if (this.names.has(name) || !this.full) this.names.set(name, true);
      return;
    }
    this.names.delete(name);
    if (!this.lacked || this.lacked.size >= MAX_SERVER_MARKS) this.lacked = new Map();
    this.lacked.set(name, this.epochOf(name));
  }

  /** Whether the server may have a name that `names` lacks, so that it has to be asked. */
  isInDoubt(name: ByteString): boolean {
    return name !== TEMP_BUFFERS && (this.lacked?.get(name) ?? 0) !== this.epochOf(name);
  }

  private epochOf(name: ByteString): number {
    return name === PLPGSQL ? this.leases - 1 : this.unseenRuns;
  }
}

function eachOf(names: readonly ByteString[]): string {
  return `pg_catalog.unnest(ARRAY[${names.map(serverText).join(', ')}]::pg_catalog.text[]) n`;
}

/** Gives a row for each name, in order, which is `t` if the backend has that setting. */
export function presenceSql(names: readonly ByteString[]): string {
  return `SELECT pg_catalog.current_setting(n, true) IS NOT NULL FROM ${eachOf(names)}`;
}

/** Makes each of these settings that the backend lacks read as `''`. */
export function definitionSql(names: readonly ByteString[]): string {
  return (
    `SELECT pg_catalog.set_config(n, NULL, true) IS NULL FROM ${eachOf(names)} ` +
    'WHERE pg_catalog.current_setting(n, true) IS NULL'
  );
}

/** Undefined for a name that another encoding or string syntax could read differently. */
export function loadSql(library: ByteString): string | undefined {
  const literal = serverText(library);
  return literal.startsWith("'") ? `LOAD ${literal}` : undefined;
}
