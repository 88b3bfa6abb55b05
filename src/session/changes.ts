// What a client's requests may have done to its session since its server was last probed.
//
// The scanner suspects, and PostgreSQL confirms. `add` takes each suspicious statement as it is sent,
// and `addTag` each CommandComplete. When the transaction has ended, `probe.ts` turns all of this into
// one question to the server, and `clear` starts afresh.

import type { ByteString } from '../base/bytes.js';
import { HEADER_SIZE } from '../protocol/codes.js';
import { DIALECT_SETTINGS, StateFlag } from '../sql/findings.js';
import type { Outcome } from './outcome.js';
import type { ScanResult } from './scan.js';
import { Settings } from './settings.js';

/** Flags that come from the server's replies. They share one word with the scanner's `StateFlag`. */
export const ReplyFlag = {
  /** A setting may have changed whose name the scanner did not see. */
  UnnamedSetting: 1 << 24,
  /** Something was dropped or closed, which may end a pin. */
  Removal: 1 << 25,
  /** A Query ends in a PREPARE, whose tag is lost if the commit behind it fails. */
  LastPrepare: 1 << 26,
  /** A statement was prepared or deallocated in a way that we could not follow. */
  UnknownStatement: 1 << 27,
  /** A library was loaded that the login role could not load on another server. */
  UnrepeatableLoad: 1 << 28,
} as const;

/** The most settings that one client may change. */
export const MAX_SETTINGS = 1000;

const TAG_FLAGS: ReadonlyMap<string, number> = new Map([
  ['RESET', StateFlag.Reset],
  ['DISCARD', StateFlag.Discard],
  ['LISTEN', StateFlag.Listen],
  ['NOTIFY', StateFlag.Notify],
  ['DROP', ReplyFlag.Removal],
  ['CLOSE', ReplyFlag.Removal],
  ['CREATE', StateFlag.Creation],
]);

/** The tags of commands that may change how a later login ends, or what it begins with. */
const ROLE_CHANGE = /^(ALTER (ROLE|DATABASE)|(GRANT|REVOKE) ROLE)$/;

const EXPLAINS_SET = StateFlag.Setting | StateFlag.LocalSetting | StateFlag.Reset;
const CHANGES_SETTINGS = EXPLAINS_SET | StateFlag.Opaque;

/** Reported parameters that no SET changes by name. */
const DERIVED_PARAMETERS = ['is_superuser', 'in_hot_standby', 'server_version'];

const pair = (tag: string): number => (tag.charCodeAt(0) << 8) | tag.charCodeAt(2);
const SELECT = pair('SELECT');
const INSERT = pair('INSERT');
const UPDATE = pair('UPDATE');
const BEGIN = pair('BEGIN');
const COMMIT = pair('COMMIT');

export class PendingChanges {
  /** `StateFlag` and `ReplyFlag` bits. */
  flags = 0;
  /** An error or a rollback means that not all that was sent has taken effect. */
  disturbed = false;
  /** A transaction may have committed without the server having come to rest. */
  committed = false;
  /** For each setting named, whether it was last, and unconditionally, reset. */
  names: Map<ByteString, boolean> | undefined = undefined;
  resetAll = false;
  /** For the settings that were given a number, the last one as the client wrote it. */
  numbers: Map<ByteString, ByteString> | undefined = undefined;
  /** A role or a database may have been altered, and other logins have not been told yet. */
  alteredRoles = false;
  /** A request whose effects must be taken in before the next is sent: `DEALLOCATE s`, `RESET ALL`. */
  awaited: Outcome | undefined = undefined;
  /** A setting that decides what a literal means, such as `DateStyle`, may have changed unreported. */
  parseSettingsUnknown = false;
  /** `client_encoding` or `standard_conforming_strings` may have changed unreported. */
  dialectUnknown = false;
  /** How the probe since the client's last request went. After a failure the next request brings another. */
  probe: 'none' | 'answered' | 'failed' = 'none';
  /** The text of a plain SET, if no other suspicious statement has been sent. Null if one has. */
  soleSet: ByteString | null | undefined = undefined;

  /** A command tag has shown a role change, and no commit behind it has been announced yet. */
  private sawRoleChange = false;
  /** The server's parameters when it was last known to be in the client's state. */
  private knownParameters = Settings.NONE;

  /** The end of a transaction may undo a change of dialect: `BEGIN; SET client_encoding ...; ROLLBACK`. */
  get dialectMayRevert(): boolean {
    const { names } = this;
    return names !== undefined && DIALECT_SETTINGS.some((name) => names.has(name));
  }

  suspects(flags: number): boolean {
    return (this.flags & flags) !== 0;
  }

  suspect(flags: number): void {
    this.flags |= flags;
  }

  /** The catalog has shown that these flags were set needlessly. */
  dismiss(flags: number): void {
    this.flags &= ~flags;
  }

  /** Takes a statement that is about to run. */
  add(scan: ScanResult): void {
    this.flags |= scan.flags;
    if (scan.flags & CHANGES_SETTINGS) this.parseSettingsUnknown = true;
    const text = scan.setText ?? null;
    this.soleSet = this.soleSet === undefined || this.soleSet === text ? text : null;
    for (const effect of scan.effects) {
      if (effect.kind === 'set' || effect.kind === 'reset')
        this.dialectUnknown ||=
          effect.name === undefined || DIALECT_SETTINGS.includes(String(effect.name));
      if (effect.kind === 'set') {
        if (typeof effect.name === 'string') this.name(effect.name, false);
        else this.flags |= StateFlag.Untraceable;
        const { name, value } = effect;
        if (typeof name === 'string' && typeof value === 'string' && this.names?.has(name))
          (this.numbers ??= new Map()).set(name, value);
      } else if (effect.kind === 'reset') {
        if (effect.name === undefined) this.resetAll = true;
        else this.name(effect.name, !effect.nested);
      } else if (effect.kind === 'alter-role') {
        this.alteredRoles = true;
      } else if (effect.kind === 'prepare' && effect.statement > 0) {
        if (effect.statement === scan.statements - 1) this.flags |= ReplyFlag.LastPrepare;
      }
    }
  }

  name(name: ByteString, isReset: boolean): void {
    this.names ??= new Map();
    if (this.names.size < MAX_SETTINGS || this.names.has(name)) this.names.set(name, isReset);
    else this.flags |= StateFlag.Untraceable;
  }

  /** Takes a whole CommandComplete. Returns false for the everyday tags, which raise no suspicion. */
  addTag(buffer: Buffer, start: number, end: number): boolean {
    // Two letters tell the everyday tags from all that matter here, without making a string.
    const letters = (buffer[start + HEADER_SIZE]! << 8) | buffer[start + HEADER_SIZE + 2]!;
    if (letters === SELECT || letters === INSERT || letters === UPDATE || letters === BEGIN)
      return false;
    if (letters === COMMIT) {
      this.committed = true;
      return false;
    }
    const tag = tagOf(buffer, start, end);
    const [word = ''] = tag.split(' ', 1);
    if (ROLE_CHANGE.test(tag)) this.alteredRoles = this.sawRoleChange = true;
    if (word === 'ROLLBACK') this.disturbed = true;
    else if (tag !== 'SET') this.flags |= TAG_FLAGS.get(word) ?? 0;
    else if (!this.suspects(EXPLAINS_SET)) this.flags |= ReplyFlag.UnnamedSetting;
    return true;
  }

  noteError(): void {
    this.disturbed = true;
  }

  /** From now on `committed` speaks only of later commits. */
  forgetCommits(): void {
    this.committed = false;
  }

  /** At a ReadyForQuery: true, once, if a role change has been committed. */
  takeCommittedRoleChange(inTransaction: boolean): boolean {
    if (!this.sawRoleChange || (inTransaction && !this.committed)) return false;
    this.sawRoleChange = false;
    return true;
  }

  noteRolesAnnounced(): void {
    this.alteredRoles = false;
  }

  await(outcome: Outcome): Outcome {
    return (this.awaited = outcome);
  }

  takeAwaited(): Outcome | undefined {
    const { awaited } = this;
    this.awaited = undefined;
    return awaited;
  }

  noteRequest(): void {
    this.probe = 'none';
  }

  noteProbe(answered: boolean): void {
    this.probe = answered ? 'answered' : 'failed';
  }

  noteParseSettingsKnown(): void {
    this.parseSettingsUnknown = this.dialectUnknown = false;
  }

  knows(parameters: Settings): boolean {
    return parameters === this.knownParameters;
  }

  know(parameters: Settings): void {
    this.knownParameters = parameters;
  }

  /** A function can change a setting unseen, but the server reports some settings when they change. */
  noteReported(parameters: Settings): void {
    if (this.knows(parameters)) return;
    for (const [name, value] of parameters.values) {
      if (this.knownParameters.get(name) === value || DERIVED_PARAMETERS.includes(name)) continue;
      if (!this.names?.has(name.toLowerCase())) this.suspect(ReplyFlag.UnnamedSetting);
    }
    this.know(parameters);
  }

  clear(): void {
    this.flags = 0;
    this.disturbed = this.committed = this.resetAll = false;
    this.names = this.numbers = this.soleSet = undefined;
  }
}

export function tagOf(buffer: Buffer, start: number, end: number): string {
  return buffer.toString('latin1', start + HEADER_SIZE, end - 1);
}
