// The question put to a server when a suspicious transaction has ended. Asking what is there now gets
// commits, rollbacks, savepoints and failed statements right without modelling any of them.
//
// State that pins a client is one row of `CHECKS`, with a `StateFlag` from the scanner and a `PinReason`.

import type { ByteString } from '../base/bytes.js';
import { StateFlag } from '../sql/findings.js';
import { PINNING_FLAGS, type PinReason, type Pins } from './pins.js';
import { SettingsProbe } from './settings-probe.js';
import { Settings } from './settings.js';
import { EQUALS, type TextRow } from './sql.js';
import { ReplyFlag, type PendingChanges } from './changes.js';

/** Code that the scanner cannot read may leave anything behind. */
const OPAQUE = StateFlag.Opaque | StateFlag.Untraceable | StateFlag.StatefulFunction;
const MAY_CREATE_TEMP = StateFlag.TempObject | StateFlag.TempUse | StateFlag.Creation;
const MAY_UNPIN =
  OPAQUE | StateFlag.Procedure | StateFlag.AdvisoryUnlock | StateFlag.Discard | ReplyFlag.Removal;

/** Set, as transactionally as LISTEN itself, once a server has been told a client's channels. */
export const CHANNELS_COPIED = 'scrampool.channels_copied';

/** The pin's reason, the flags that make us ask, and rows that exist while the reason holds. */
const CHECKS: readonly (readonly [PinReason, number, string])[] = [
  [
    'advisory_lock',
    StateFlag.AdvisoryLock,
    `pg_catalog.pg_locks WHERE locktype ${EQUALS} 'advisory' AND pid ${EQUALS} pg_catalog.pg_backend_pid()`,
  ],
  [
    'temp_object',
    MAY_CREATE_TEMP,
    `pg_catalog.pg_depend WHERE refclassid ${EQUALS} 'pg_catalog.pg_namespace'::pg_catalog.regclass::pg_catalog.oid ` +
      `AND refobjid ${EQUALS} pg_catalog.pg_my_temp_schema()`,
  ],
  ['cursor', StateFlag.HoldCursor, 'pg_catalog.pg_cursors WHERE is_holdable'],
];

const ALWAYS_PROBED =
  SettingsProbe.FLAGS |
  PINNING_FLAGS |
  CHECKS.reduce((all, [, flags]) => all | flags, 0) |
  StateFlag.Listen |
  ReplyFlag.LastPrepare;

/** Depends on the flags, which a probe clears. Any other reason would repeat the probe for ever. */
export function needsProbe(flags: number, pins: Pins): boolean {
  return (flags & ALWAYS_PROBED) !== 0 || (pins.size > 0 && (flags & MAY_UNPIN) !== 0);
}

/** With `SET search_path = pg_temp`, any function that creates a table creates a temporary one. */
export function startsInTemp(settings: Settings): boolean {
  return settings !== Settings.NONE && /^\s*"?pg_temp/i.test(settings.get('search_path') ?? '');
}

/** What a server says of its session. What was not asked is left out. */
export interface SessionReport {
  readonly settings: Settings | undefined;
  readonly pins: readonly (readonly [PinReason, boolean])[];
  /** The names of statements made with SQL's PREPARE. */
  readonly prepared: readonly ByteString[] | undefined;
  /** The server has none of our copies. A routine may have run `EXECUTE 'DEALLOCATE ' || 'ALL'`. */
  readonly lacksCopies: boolean;
  readonly channels: readonly ByteString[] | undefined;
  readonly channelsCopied: boolean;
}

export class SessionProbe {
  private readonly settings: SettingsProbe | undefined;
  private readonly checks: (typeof CHECKS)[number][];
  private readonly asksPrepared: boolean;
  private readonly asksChannels: boolean;

  constructor(
    changes: PendingChanges,
    private readonly pins: Pins,
    settings: Settings,
    mentioned?: readonly ByteString[],
  ) {
    const { flags } = changes;
    const opaque = (flags & OPAQUE) !== 0;
    this.asksPrepared = opaque || (flags & ReplyFlag.LastPrepare) !== 0;
    this.asksChannels = opaque || (flags & StateFlag.Listen) !== 0;
    this.settings =
      flags & SettingsProbe.FLAGS ? new SettingsProbe(changes, settings, mentioned) : undefined;
    this.checks = CHECKS.filter(
      ([reason, flag]) => opaque || flags & flag || (flags & MAY_UNPIN && pins.has(reason)),
    );
  }

  /** Empty if there is nothing to ask. */
  get sql(): string {
    const statements = this.settings?.statements ?? [];
    for (const [reason, , rows] of this.checks) {
      statements.push(`SELECT 'pin', '${reason}' FROM ${rows} LIMIT 1`);
    }
    if (this.asksPrepared) {
      statements.push(
        "SELECT DISTINCT CASE WHEN from_sql THEN 'prepared' ELSE 'copy' END, " +
          'CASE WHEN from_sql THEN name END FROM pg_catalog.pg_prepared_statements',
      );
    }
    if (this.asksChannels) {
      statements.push("SELECT 'channel', c FROM pg_catalog.pg_listening_channels() c");
    }
    return statements.join('; ');
  }

  /** For a transaction in which `CHANNELS_COPIED` was set. */
  static readonly COPIED_SQL: string = `SELECT 'copied', pg_catalog.current_setting('${CHANNELS_COPIED}', true); RESET ${CHANNELS_COPIED}`;

  read(rows: readonly TextRow[], loginRole: ByteString, isSuperuser: boolean): SessionReport {
    const values = (kind: string): ByteString[] =>
      rows.filter((row) => row[0] === kind).map((row) => row[1] ?? '');
    const held = values('pin');
    const pins = this.checks.map(([reason]): [PinReason, boolean] => [
      reason,
      held.includes(reason),
    ]);
    const found = this.settings?.read(rows, loginRole);
    if (found?.privileged && !isSuperuser) {
      // Another server would get them from the login role, which may not be allowed to set them.
      const { privileged, settings } = found;
      const remains = this.pins.has('privileged_setting') && privileged.length > 0;
      pins.push([
        'privileged_setting',
        remains || this.settings!.madeAsAnother(privileged, settings),
      ]);
    }
    return {
      settings: found?.settings,
      pins,
      prepared: this.asksPrepared ? values('prepared') : undefined,
      lacksCopies: this.asksPrepared && values('copy').length === 0,
      channels: this.asksChannels ? values('channel') : undefined,
      channelsCopied: values('copied').includes('on'),
    };
  }
}
