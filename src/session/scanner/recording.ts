import { type CommandReader, READERS } from './commands.js';
import type { Context } from './context.js';
import { Mark } from './findings.js';
import { keep, Kind, type Lexeme, MAX_LITERAL_BYTES, type Token } from './token.js';

/** How much of a command is kept. Only what it starts with matters, but for those read whole. */
const MAX_HEAD_TOKENS = 64;
const MAX_WHOLE_TOKENS = 1024;
/** For the body of a DO, or the literals of one dynamic EXECUTE together. */
export const MAX_BODY_BYTES = 8 * 1024 * 1024;

/** The tokens of one command, kept for its reader. */
export class Recording {
  readonly tokens: Token[] = [];
  private readonly whole: boolean;
  private bodyBytesLeft: number;
  private cut = false;

  constructor(public reader: CommandReader) {
    const hasBody = reader === READERS.do || reader === READERS.dynamicExecute;
    this.whole = hasBody || reader === READERS.settingsUpdate;
    this.bodyBytesLeft = hasBody ? MAX_BODY_BYTES : 0;
  }

  get wanted(): number {
    return this.cut ? 0 : Math.max(this.bodyBytesLeft, MAX_LITERAL_BYTES);
  }

  add(lexeme: Lexeme, context: Context): void {
    this.cut ||= this.tokens.length === (this.whole ? MAX_WHOLE_TOKENS : MAX_HEAD_TOKENS);
    if (this.cut) return;
    if (lexeme.kind === Kind.String) this.bodyBytesLeft -= lexeme.value?.length ?? 0;
    this.tokens.push(keep(lexeme, context.charset));
  }

  read(context: Context): void {
    // Half the tokens of a name with very many parts are dots.
    const nameIsCut = this.cut && this.tokens.filter(isDot).length >= MAX_HEAD_TOKENS / 2 - 2;
    const setsByName = this.reader === READERS.set || this.reader === READERS.reset;
    if (this.whole ? this.cut : setsByName && nameIsCut) context.report.mark(Mark.Untraceable);
    else this.reader(this.tokens, context);
  }
}

function isDot({ kind }: Token): boolean {
  return kind === Kind.Dot;
}
