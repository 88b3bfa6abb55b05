// A client's session as data: all that it would find in a backend of its own, and finds on whichever
// server it gets. `relay/restore.ts` puts this on a server, and `relay/capture.ts` reads it back.

import type { ByteString } from '../base/bytes.js';
import { memory } from '../base/memory.js';
import { HEADER_SIZE } from '../protocol/codes.js';
import type { Dialect } from '../sql/findings.js';
import { ClientStatements } from './client-statements.js';
import { Misspellings, type Loss } from './defaults.js';
import { KeptUnnamed, LONG_UNNAMED_BYTES } from './kept-unnamed.js';
import { defaultsToKeep, UNKNOWN_DEFAULTS, type LoginDefaults } from './login-defaults.js';
import { ParseContext } from './parse-context.js';
import { NO_PINS, updatePins, type PinReason, type Pins } from './pins.js';
import { Settings } from './settings.js';
import type { Unnamed } from './unnamed.js';

/** Past this, a client's further settings are refused. */
export const MAX_SETTINGS_BYTES = 1 << 20;

/** What a server makes of a client's startup parameters. */
export interface InitialState {
  /** The parameters that a server must have been started with. */
  readonly connectOnly: Settings;
  /** The rest of them, in the server's spelling, over what `connect_query` sets. */
  readonly defaults: Settings;
  readonly loginDefaults: LoginDefaults;
  readonly reported: Settings;
}

export class SessionState {
  /** What a server must have been set to before it runs this client's statements. */
  settings = Settings.NONE;
  /** The startup parameters that its servers must have been started with. */
  connectOnly = Settings.NONE;
  /** What RESET goes back to, where that is not the server's own default. */
  defaults = Settings.NONE;
  /** The role's and the database's defaults when the session began. */
  loginDefaults: LoginDefaults = UNKNOWN_DEFAULTS;
  /** The login defaults of its last server. Where they differ, `defaults` has the session's. */
  defaultsKeptFor = Settings.NONE;
  /** The parameters as the client was last told them. */
  reported = Settings.NONE;
  /** Defaults that the server spells in its own way, for the rest of this transaction at most. */
  misspellings: Misspellings | undefined = undefined;
  pins: Pins = NO_PINS;
  unnamed: Unnamed | undefined = undefined;
  /** The unnamed statement's place in the memory budget, if it is long. */
  keptUnnamed: KeptUnnamed | undefined = undefined;
  readonly statements = new ClientStatements();

  /** The parameters' present values, where a batch has changed them: a server reports only at its end. */
  private unreported: Settings | undefined = undefined;
  private closed = false;
  private context: ParseContext | undefined = undefined;
  private dialect: Dialect | undefined = undefined;
  private dialectSource: Settings | undefined = undefined;

  /** Takes the startup parameters, as sent. */
  constructor(readonly startup: Settings) {
    memory.hold('settings', startup);
    memory.hold('settings', this.settings);
  }

  begin({ connectOnly, defaults, loginDefaults, reported }: InitialState): void {
    this.connectOnly = connectOnly;
    this.defaults = defaults;
    this.loginDefaults = loginDefaults;
    this.defaultsKeptFor = loginDefaults.assigned;
    this.reported = reported;
    this.setSettings(defaults);
  }

  setSettings(settings: Settings): void {
    if (!this.closed) {
      memory.hold('settings', settings);
      memory.drop('settings', this.settings);
    }
    this.settings = settings;
  }

  /** Edits the defaults and the settings alike. */
  editDefaults(edit: (settings: Settings) => Settings): void {
    this.defaults = edit(this.defaults);
    this.setSettings(edit(this.settings));
  }

  /** Keeps the defaults that the session began with, on a server that logged in under these. */
  keepDefaultsAgainst(server: LoginDefaults): void {
    this.defaultsKeptFor = server.assigned;
    const kept = defaultsToKeep(this, server);
    if (kept.length > 0) this.editDefaults((settings) => Settings.of(kept).with(settings.values));
  }

  noteReported(parameters: Settings): void {
    this.reported = parameters;
  }

  noteUnreported(parameters: Settings | undefined): void {
    this.unreported = parameters;
  }

  /** These defaults have been put back with SET. */
  noteRestored(losses: readonly Loss[]): void {
    this.misspellings = Misspellings.after(losses, this.misspellings);
  }

  noteSpellingCorrected(): void {
    this.misspellings = undefined;
  }

  /** Takes reasons to pin that were found to hold, or not to. */
  repin(findings: Iterable<readonly [PinReason, boolean]>, instant: number): void {
    this.pins = updatePins(this.pins, findings, instant);
  }

  setUnnamed(unnamed: Unnamed | undefined): void {
    this.unnamed = unnamed;
    this.keptUnnamed?.release();
    this.keptUnnamed = undefined;
    if (!unnamed || unnamed.bytes <= LONG_UNNAMED_BYTES || this.closed) return;
    this.keptUnnamed = new KeptUnnamed(unnamed.bytes, () => this.setUnnamed(undefined));
  }

  /** The client is gone, and its part of the memory budget is free. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.setUnnamed(undefined);
    this.statements.close();
    memory.drop('settings', this.startup);
    memory.drop('settings', this.settings);
  }

  get parseContext(): ParseContext {
    return (this.context = ParseContext.of(
      this.unreported ?? this.reported,
      this.settings,
      this.context,
    ));
  }

  /** The text and parameter types of the statement that a Bind names, unless it was too long to keep. */
  sourceOf(
    name: ByteString,
  ): { readonly text: ByteString; readonly types: ByteString } | undefined {
    if (name !== '') {
      const statement = this.statements.get(name);
      return statement && { text: statement.source.text, types: statement.types };
    }
    const body = this.unnamed?.inForce?.message?.slice(HEADER_SIZE + 1);
    if (body === undefined) return undefined;
    const end = body.indexOf('\0');
    return { text: body.slice(0, end), types: body.slice(end + 1) };
  }

  dialectWith(statefulFunctions: readonly string[]): Dialect {
    const source = this.unreported ?? this.reported;
    if (this.dialectSource !== source || this.dialect?.statefulFunctions !== statefulFunctions) {
      this.dialectSource = source;
      this.dialect = dialectOf(source, statefulFunctions);
    }
    return this.dialect;
  }
}

export function dialectOf(reported: Settings, statefulFunctions: readonly string[]): Dialect {
  return {
    standardStrings: reported.get('standard_conforming_strings') !== 'off',
    encoding: reported.get('client_encoding') ?? 'UTF8',
    statefulFunctions,
  };
}
