// What a scan finds, in `Findings`: flags for what a text may do to its session, effects that say to
// which setting, channel or statement, and hazards for a read. A `Dialect` says how the text is read.

import type { ByteString } from '../base/bytes.js';
import type { Mention } from './mentions.js';

/**
 * Reasons to suspect that a statement touches session state. The scanner errs toward a flag.
 * Bits 24 to 28 are not free: `ReplyFlag` (session/changes.ts) shares the word.
 */
export const StateFlag = {
  /** A `set` effect that may outlast the transaction. */
  Setting: 1 << 0,
  /** SET LOCAL, SET TRANSACTION or `set_config(..., true)`. Only some have a `set-local` effect. */
  LocalSetting: 1 << 1,
  /** A `reset` effect. */
  Reset: 1 << 2,
  /** A setting is made whose name cannot be known, or the text is past what the scanner can follow. */
  Untraceable: 1 << 3,
  /** A session-level advisory lock is taken or tried. */
  AdvisoryLock: 1 << 4,
  AdvisoryUnlock: 1 << 5,
  /** A temporary object that outlasts the transaction is created. */
  TempObject: 1 << 6,
  /** ON COMMIT DROP, or some other mention of `pg_temp`. */
  TempUse: 1 << 7,
  HoldCursor: 1 << 8,
  /** A `load` effect. */
  Load: 1 << 9,
  StatefulFunction: 1 << 10,
  /** A body runs that may commit, drop or close something, or set something with its owner's rights. */
  Procedure: 1 << 11,
  /** A `listen` or `unlisten` effect. */
  Listen: 1 << 12,
  /** NOTIFY or `pg_notify`. */
  Notify: 1 << 13,
  /** A `prepare`, `execute` or `deallocate` effect. */
  NamedStatement: 1 << 14,
  /** A `currval` or `lastval` effect. */
  SequenceValue: 1 << 15,
  /** `setseed` or SET SEED. */
  RandomSeed: 1 << 16,
  /** Any DISCARD. DISCARD ALL is also a `reset` of all. */
  Discard: 1 << 17,
  /** A `needs-database` effect. */
  NeedsDatabase: 1 << 18,
  /** A dblink connection, replication origin, backup or temporary slot. */
  BackendState: 1 << 20,
  /** Something is created, which is temporary if `search_path` says so. */
  Creation: 1 << 21,
  /** Code runs that cannot be read: dynamic SQL, C, another language, or what DDL evaluates. */
  Opaque: 1 << 22,
  /** A `signal` effect. */
  Signal: 1 << 23,
  /** A `read-setting` or `set-local` effect. */
  CustomSetting: 1 << 29,
  /** A `reset-local` or `inspect` effect: what the server alone would get wrong for this session. */
  Emulated: 1 << 30,
} as const;

/** What keeps a read from being sent twice, or to a standby, though it leaves the session alone. */
export const Hazard = {
  /** A built-in or C function that is not known to be pure. */
  Function: 1 << 0,
  /** A command that no other finding tells of, such as LOCK, CHECKPOINT or SET TRANSACTION. */
  Command: 1 << 1,
  ForeignTable: 1 << 2,
  /** A view of a host's memory or files, such as `pg_locks`. */
  SystemView: 1 << 3,
  UnloggedTable: 1 << 4,
  Sequence: 1 << 5,
  /** A setting or a pure function whose value depends on the host. */
  HostState: 1 << 6,
  /** The time at which the transaction began. It only keeps a transaction from changing hosts. */
  StartTime: 1 << 7,
} as const;

/** A command that controls a transaction. A mode that it does not give is left out. */
export interface TransactionCommand {
  /** `set` is SET TRANSACTION. `savepoint` is SAVEPOINT, RELEASE or ROLLBACK TO. */
  readonly kind: 'begin' | 'set' | 'commit' | 'rollback' | 'savepoint';
  readonly readOnly?: boolean;
  readonly isolation?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';
  readonly deferrable?: boolean;
  /** AND CHAIN. */
  readonly chain?: boolean;
}

/** The views and the function that describe a backend's session. */
export const SESSION_VIEWS = [
  'pg_settings',
  'pg_prepared_statements',
  'pg_listening_channels',
] as const;

export type SessionView = (typeof SESSION_VIEWS)[number];

/** A string literal's value, or the number of a bound parameter (1 for `$1`). */
export type Operand = ByteString | number;

/** Names are folded and cut as PostgreSQL does; setting names are lower case and canonical. */
export type Action =
  /**
   * `localIf` is the parameter that is the third argument of `set_config`. `value` is given if it is
   * a number, whose digits SHOW may cut, or a parameter.
   */
  | {
      readonly kind: 'set';
      readonly name: Operand;
      readonly localIf?: number;
      readonly value?: Operand;
    }
  /** SET LOCAL ... TO DEFAULT, `set_config(name, NULL, true)`. */
  | { readonly kind: 'reset-local'; readonly name: ByteString }
  | { readonly kind: 'inspect'; readonly view: SessionView }
  /** RESET, SET ... TO DEFAULT, `set_config(name, NULL, false)`. No name means all. */
  | { readonly kind: 'reset'; readonly name: ByteString | undefined }
  /** Of a setting for which `leavesMark` holds. No name means that it is computed. */
  | { readonly kind: 'set-local'; readonly name: Operand | undefined }
  /**
   * SHOW or `current_setting` of a custom setting. No name means that it is computed. A `lenient`
   * read gives the same for `''` as for an unset name: `nullif(current_setting(name, true), '')`.
   */
  | { readonly kind: 'read-setting'; readonly name: Operand | undefined; readonly lenient?: true }
  /** No name means that the library is computed. */
  | { readonly kind: 'load'; readonly name: ByteString | undefined }
  | { readonly kind: 'listen'; readonly channel: ByteString }
  | { readonly kind: 'unlisten'; readonly channel: ByteString | undefined }
  /** The offsets span the whole PREPARE statement in the scanned text, without its semicolon. */
  | {
      readonly kind: 'prepare';
      readonly name: ByteString;
      readonly start: number;
      readonly end: number;
    }
  /** Also under EXPLAIN and CREATE TABLE AS. */
  | { readonly kind: 'execute'; readonly name: ByteString }
  | { readonly kind: 'deallocate'; readonly name: ByteString | undefined }
  /** The operands are the sequence, or the table and column of `pg_get_serial_sequence`; none if computed. */
  | { readonly kind: 'currval'; readonly operands: readonly Operand[] }
  | { readonly kind: 'lastval' }
  /** ALTER ROLE or ALTER DATABASE in a body, where no command tag tells of it. */
  | { readonly kind: 'alter-role' }
  /** CREATE or ALTER, which may change what a name does. */
  | { readonly kind: 'definition' }
  /** The statement fails while anyone else is connected to this database. */
  | {
      readonly kind: 'needs-database';
      readonly name: ByteString;
      readonly use: 'drop' | 'force-drop' | 'rename' | 'move' | 'template';
      /** Of the copy, or of the database after its renaming. */
      readonly newName?: ByteString | undefined;
    }
  /** `pg_cancel_backend` or `pg_terminate_backend`, with an id that may be a client's. */
  | {
      readonly kind: 'signal';
      readonly terminates: boolean;
      readonly target: Operand;
      /** The column of the result that is the call's value, from 0. */
      readonly column?: number;
    };

export type Effect = Action & {
  /** Which of the text's non-empty statements, from 0. Each ends in one CommandComplete. */
  readonly statement: number;
  /** Inside a DO body, or the body of a PREPARE, so no command tag of its own confirms it. */
  readonly nested: boolean;
};

export interface Findings {
  readonly flags: number;
  /** In the order of the text. Bounded: past the bound the text is flagged Untraceable. */
  readonly effects: readonly Effect[];
  /** How many non-empty statements the text has. */
  readonly statements: number;
  /**
   * The first statement: `select` starts with SELECT and has no INTO or locking clause; `planned` is
   * any other that is analysed when parsed (WITH, VALUES, TABLE, INSERT, UPDATE, DELETE, MERGE).
   */
  readonly lead: 'select' | 'planned' | 'utility';
  /** The same for texts that differ only in their values. See `fingerprint.ts`. */
  readonly fingerprint: number;
  /** Only for a text that is this one command and nothing more. */
  readonly transaction: TransactionCommand | undefined;
  /** The `Hazard` bits that the text shows by itself. The catalog knows those of its mentions. */
  readonly hazards: number;
  /** The text has a COMMIT, ROLLBACK or the like. This is no flag, so that COMMIT stays an ordinary query. */
  readonly endsBlock?: boolean | undefined;
  /** The text may write, lock rows or draw from a sequence. */
  readonly writes: boolean;
  /** Each name once, in the order of the text. None for a statement that runs no code, such as BEGIN or SET. */
  readonly mentions: readonly Mention[];
}

/** A dotted name is a custom setting or an extension's. A backend that has set one never forgets it. */
export function isCustom(name: ByteString): boolean {
  return name.includes('.');
}

/** Whether even a SET LOCAL of this setting depends on, or adds to, what a backend never forgets. */
export function leavesMark(name: ByteString): boolean {
  return isCustom(name) || name === 'temp_buffers';
}

export const DIALECT_SETTINGS: readonly string[] = [
  'client_encoding',
  'standard_conforming_strings',
];

/** What decides how a text is read. */
export interface Dialect {
  readonly standardStrings: boolean;
  /** The client's encoding, in the server's spelling. */
  readonly encoding: string;
  /** `pool.stateful_functions`. */
  readonly statefulFunctions: readonly string[];
}
