// Follows a text's tokens from statement to statement. `StatementReader.token` is the entry point, and
// decides which tokens go to the readers of names, calls and commands.

import type { ByteString } from '../base/bytes.js';
import { Calls } from './calls.js';
import {
  creationOf,
  READERS,
  verbOf,
  type CommandReader,
  type Reach,
  type Verb,
} from './commands.js';
import { UTF8, type Charset } from './encoding.js';
import { SESSION_VIEWS, StateFlag } from './findings.js';
import type { Keyword } from './keywords.js';
import { ANY_DDL } from './mentions.js';
import { MentionReader, Trail } from './names.js';
import { BlockStructure, endsHeading, introducesDynamicQuery } from './plpgsql.js';
import type { Report, ScanContext, TextKind } from './report.js';
import {
  keep,
  Kind,
  MAX_LITERAL_BYTES,
  nesting,
  type Lexeme,
  type Token,
  type TokenSink,
} from './token.js';

/** How many tokens of a command are kept. Only DO, EXECUTE and UPDATE pg_settings are needed whole. */
const MAX_HEAD_TOKENS = 64;
const MAX_WHOLE_TOKENS = 1024;
/** For the body of a DO, or the literals of one dynamic EXECUTE together. */
export const MAX_BODY_BYTES = 8 * 1024 * 1024;

/** The tokens of one command, kept for its reader. */
class Recording {
  readonly tokens: Token[] = [];
  private readonly whole: boolean;
  private bodyBytesLeft: number;
  private cut = false;

  constructor(private reader: CommandReader) {
    const hasBody = reader === READERS.do || reader === READERS.dynamicExecute;
    this.whole = hasBody || reader === READERS.settingsUpdate;
    this.bodyBytesLeft = hasBody ? MAX_BODY_BYTES : 0;
  }

  get wanted(): number {
    return this.cut ? 0 : Math.max(this.bodyBytesLeft, MAX_LITERAL_BYTES);
  }

  replaceReader(reader: CommandReader): void {
    this.reader = reader;
  }

  add(lexeme: Lexeme, context: ScanContext): void {
    this.cut ||= this.tokens.length === (this.whole ? MAX_WHOLE_TOKENS : MAX_HEAD_TOKENS);
    if (this.cut) return;
    if (lexeme.kind === Kind.String) this.bodyBytesLeft -= lexeme.value?.length ?? 0;
    this.tokens.push(keep(lexeme, context.charset));
  }

  read(context: ScanContext): void {
    // Half the tokens of a name with very many parts are dots.
    const nameIsCut = this.cut && this.tokens.filter(isDot).length >= MAX_HEAD_TOKENS / 2 - 2;
    const setsByName = this.reader === READERS.set || this.reader === READERS.reset;
    const updatesSettings = this.reader === READERS.settingsUpdate;
    if (setsByName ? nameIsCut : updatesSettings && this.cut)
      context.report.mark(StateFlag.Untraceable);
    else if (this.whole && this.cut) context.report.mark(StateFlag.Opaque);
    else this.reader(this.tokens, context);
  }
}

function isDot({ kind }: Token): boolean {
  return kind === Kind.Dot;
}

const LOCK_STRENGTHS: readonly Keyword[] = ['update', 'share', 'no', 'key'];

const enum Phase {
  /** Before a statement's first token. */
  Start,
  /** Behind EXPLAIN, before the command that it explains. */
  Explain,
  /** Behind PREPARE, before its AS. */
  Prepare,
  /** Behind the AS of a PREPARE or of a CREATE TABLE. */
  Query,
  Command,
  /** In BEGIN ATOMIC, whose semicolons end no statement of ours. */
  RoutineBody,
}

interface Preparation {
  name: ByteString | undefined;
  readonly start: number;
  readonly position: number;
}

/**
 * Splits tokens into statements and watches each go by. An ordinary statement changes only a few
 * fields. A command whose first word may mean session state is recorded, and read when it ends.
 */
export class StatementReader implements TokenSink, ScanContext {
  charset = UTF8;
  private readonly trail = new Trail();
  private readonly calls = new Calls(this, this.trail);
  private readonly mentions = new MentionReader(this, this.trail);
  private readonly block: BlockStructure | undefined;
  private phase = Phase.Start;
  private depth = 0;
  private firstWord: Keyword = '';
  /** The first word of the innermost command: `select` in `EXPLAIN SELECT 1`. */
  private command: Keyword = '';
  private reach: Reach = 'names';
  private recording: Recording | undefined;
  private preparation: Preparation | undefined;

  constructor(
    readonly report: Report,
    readonly source: TextKind,
    readonly scanNested: ScanContext['scanNested'],
  ) {
    this.block = source === 'block' ? new BlockStructure() : undefined;
  }

  get wanted(): number {
    return this.recording?.wanted || (this.calls.gathering ? MAX_LITERAL_BYTES : 0);
  }

  get bindsParameters(): boolean {
    return !this.report.nested;
  }

  /** Whether the calls in this part of the statement are made, as opposed to stored or named. */
  private get runs(): boolean {
    return this.reach !== 'ddl';
  }

  begin(charset: Charset, statefulFunctions: readonly string[]): void {
    this.charset = charset;
    this.calls.begin(statefulFunctions);
    this.reset();
  }

  token(lexeme: Lexeme): void {
    const { kind } = lexeme;
    const { trail } = this;
    if (kind === Kind.Semicolon && this.depth === 0 && this.phase !== Phase.RoutineBody) {
      return this.endStatement();
    }
    const named = kind === Kind.Word || kind === Kind.QuotedName;
    const keyword = kind === Kind.Word && trail.kind !== Kind.Dot ? lexeme.spelling : '';
    if (kind < Kind.Word) this.depth = Math.max(0, this.depth + nesting(kind));
    if (this.calls.gathering) this.calls.token(lexeme, this.depth);

    if (this.phase !== Phase.Command) {
      this.outsideCommand(lexeme, keyword);
    } else {
      if (this.block && this.depth === 0) {
        if (endsHeading(this.command, keyword)) return this.endStatement();
        // The first word may be a variable: `comment := f()`.
        if (kind === Kind.Equals) this.reach = 'names';
      }
      this.recording?.add(lexeme, this);
      if (keyword !== '') this.keywordInCommand(keyword);
      if (kind === Kind.Open && trail.atName && this.runs) this.openParenthesis(lexeme.end);
    }
    if (this.reach === 'names' || this.reach === 'tables') {
      if (named) this.mentions.name(lexeme, keyword, this.reach === 'tables');
      else if (kind < Kind.Word) this.mentions.symbol(lexeme);
    }

    if (named && trail.kind === Kind.Dot && this.runs) this.calls.select(lexeme);
    trail.push(lexeme, keyword);
    if (named && lexeme.spelling !== '') this.notableName(lexeme.spelling);
  }

  endStatement(): void {
    if (this.phase === Phase.Start) return;
    const { report, preparation } = this;
    this.record(undefined);
    report.setNested(this.source !== 'client');
    if (preparation?.name !== undefined && this.phase !== Phase.Prepare) {
      const { name, start, position } = preparation;
      // A statement that is prepared inside a body has no text of its own to prepare it again from.
      if (report.nested) report.mark(StateFlag.Opaque);
      else report.add({ kind: 'prepare', name, start, end: this.trail.end }, position);
    }
    // A PREPARE without AS is PREPARE TRANSACTION.
    if (this.phase === Phase.Prepare) report.noteEndOfBlock();
    if (this.source === 'client') report.countStatement(this.command === this.firstWord);
    this.reset();
  }

  private reset(): void {
    this.phase = Phase.Start;
    this.depth = 0;
    this.reach = 'names';
    this.recording = this.preparation = undefined;
    this.trail.clear();
    this.mentions.clear();
    this.calls.clear();
  }

  /** Reads what was recorded so far, and records what follows for another reader. */
  private record(reader: CommandReader | undefined): void {
    this.recording?.read(this);
    this.recording = reader && new Recording(reader);
  }

  private outsideCommand(lexeme: Lexeme, keyword: Keyword): void {
    const { kind } = lexeme;
    const { trail, report } = this;
    // In a block, EXPLAIN and PREPARE may turn out to be variables: `prepare := f()`.
    if (this.block && kind === Kind.Equals && this.phase !== Phase.RoutineBody) {
      this.preparation = undefined;
      this.phase = Phase.Command;
    }
    switch (this.phase) {
      case Phase.Start:
        if (this.block?.skips(kind, keyword)) return;
        return this.startStatement(lexeme, this.block?.declaring ? '' : keyword);
      case Phase.Explain: {
        const verb = verbOf(keyword);
        // No option of EXPLAIN is a keyword that could start the explained command.
        if (verb.planned || verb.reader) this.startCommand(keyword, verb);
        return;
      }
      case Phase.Prepare:
        if (this.preparation!.name === undefined) {
          this.preparation!.name = keep(lexeme, this.charset).text;
        } else if (keyword === 'as' && this.depth === 0) {
          this.phase = Phase.Query;
          report.setNested(true);
        }
        return;
      case Phase.Query:
        return this.startCommand(keyword, verbOf(keyword));
      case Phase.RoutineBody:
        if (keyword === 'end' && (trail.kind === Kind.Semicolon || this.atRoutineStart)) {
          this.phase = Phase.Command;
        }
    }
  }

  private get atRoutineStart(): boolean {
    return this.trail.keyword === 'atomic' && this.trail.earlierKeyword === 'begin';
  }

  private startStatement(lexeme: Lexeme, keyword: Keyword): void {
    const { report, source } = this;
    const verb = verbOf(keyword);
    this.firstWord = keyword;
    if (source === 'client') {
      if (keyword === 'commit' || keyword === 'end' || keyword === 'abort') report.noteEndOfBlock();
      if (verb.planned || lexeme.kind === Kind.Open)
        report.noteLead(keyword === 'select' ? 'select' : 'planned');
    }
    this.startCommand(keyword, verb);
    if (keyword === 'execute' && this.block) this.recording = new Recording(READERS.dynamicExecute);
    if (keyword === 'explain') this.phase = Phase.Explain;
    if (keyword === 'prepare') {
      this.phase = Phase.Prepare;
      const start = lexeme.end - keyword.length;
      this.preparation = { name: undefined, start, position: report.effects.length };
    }
  }

  private startCommand(keyword: Keyword, verb: Verb): void {
    this.phase = Phase.Command;
    this.command = keyword;
    // In a block, the first word may be a variable that an expression follows.
    this.reach = this.block && verb.reach === 'nothing' ? 'names' : verb.reach;
    // A DROP or CLOSE may end a pin. In a body, no command tag tells of it.
    if (this.report.nested && (keyword === 'drop' || keyword === 'close'))
      this.report.mark(StateFlag.Procedure);
    if (verb.reach === 'ddl' || verb.reach === 'tables') this.noteDdl();
    this.report.mark(verb.flags);
    this.report.markHazard(verb.hazards);
    this.record(verb.reader);
  }

  private noteDdl(): void {
    this.report.mention(ANY_DDL);
    this.report.noteWrite();
  }

  /** A parenthesis behind a name opens a call, unless it lists columns: `INTO t (a)`, `AS v (a)`. */
  private openParenthesis(end: number): void {
    const { beforeName } = this.trail;
    if (beforeName === 'into' || beforeName === 'as' || this.mentions.atTarget) return;
    if (this.command === 'create' && this.depth === 1) return;
    if (this.reach !== 'nothing') this.mentions.call();
    this.calls.open(this.depth, end);
  }

  private keywordInCommand(keyword: Keyword): void {
    const previous = this.trail.keyword;
    if (this.command === 'create') return this.keywordInCreate(keyword);
    if (keyword === 'into') {
      // In a SELECT, `insert` and `merge` can only be the names of columns: `SELECT 1 insert INTO t`.
      const writes = this.command !== 'select' && (previous === 'insert' || previous === 'merge');
      if (writes || (previous === 'as' && this.trail.earlierKeyword !== 'as')) return;
      this.notPlainSelect();
      // In a block, the target of INTO is a variable.
      if (this.block || !this.runs) return;
      this.record(READERS.selectInto);
      this.noteDdl();
    } else if (previous === 'for' && LOCK_STRENGTHS.includes(keyword)) {
      this.report.noteWrite();
      this.notPlainSelect();
    } else if (keyword === 'execute' && this.block) {
      if (introducesDynamicQuery(this.command, previous)) this.record(READERS.dynamicExecute);
    }
  }

  private keywordInCreate(keyword: Keyword): void {
    const { trail, recording } = this;
    if (this.depth > 0 || recording === undefined) return;
    if (keyword === 'table') {
      // The catalog leaves temporary tables out, so their defaults and checks count from here on.
      if (creationOf(recording.tokens).temporary) this.reach = 'tables';
    } else if (keyword === 'as') {
      if (creationOf(recording.tokens).runsQuery) this.phase = Phase.Query;
    } else if (keyword === 'drop' && trail.keyword === 'commit' && trail.earlierKeyword === 'on') {
      recording.replaceReader(READERS.createForTransaction);
    } else if (keyword === 'atomic' && trail.keyword === 'begin') {
      const { object } = creationOf(recording.tokens);
      if (object === 'function' || object === 'procedure') this.phase = Phase.RoutineBody;
    }
  }

  private notPlainSelect(): void {
    const { report } = this;
    if (report.lead === 'select') report.noteLead('planned');
  }

  private notableName(name: Keyword): void {
    if (name === 'pg_temp') this.report.mark(StateFlag.TempUse);
    if (name === 'pg_settings' && this.trail.beforeName === 'update' && this.runs) {
      this.record(READERS.settingsUpdate);
    } else if (this.runs) {
      const view = SESSION_VIEWS.find((each) => each === name);
      if (view) this.report.add({ kind: 'inspect', view });
    }
  }
}
