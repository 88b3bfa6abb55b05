import { ClientStatements } from './client-statements.js';
import { ParseContext } from './parse-context.js';
import { NO_PINS, type Pins } from './pins.js';
import type { Dialect } from './scanner/findings.js';
import { Settings } from './settings.js';
import type { Unnamed } from './unnamed.js';

/** Past this, a client's further settings are refused. */
export const MAX_SETTINGS_BYTES = 1 << 20;

/** All that a client would find in a backend of its own, and finds on whichever one it gets. */
export class SessionState {
  /** What RESET goes back to, where that is not the server's own default. */
  defaults = Settings.NONE;
  /** What a server must have been set to before it runs this client's statements. */
  settings = Settings.NONE;
  /** The parameters as the client was last told them. */
  reported = Settings.NONE;
  /** Their present values, where a batch has changed them: a server reports only at its end. */
  unreported: Settings | undefined;
  pins: Pins = NO_PINS;
  unnamed: Unnamed | undefined;
  readonly statements = new ClientStatements();

  private context: ParseContext | undefined;
  private dialect: Dialect | undefined;
  private dialectSource: Settings | undefined;

  constructor(
    /** The startup parameters, as sent. */
    readonly startup: Settings,
    /** Those of them that its servers must have been started with. */
    public connectOnly: Settings,
  ) {}

  get parseContext(): ParseContext {
    return (this.context = ParseContext.of(
      this.unreported ?? this.reported,
      this.settings,
      this.context,
    ));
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
