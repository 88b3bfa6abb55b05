// Finds what a SQL text may do, without parsing it. `Scanner` takes the text in pieces and gives its
// `Findings`; the relay reaches it through `session/scan.ts`, and the catalog through `catalog/bodies.ts`.
//
// `lexer.ts` cuts the text into tokens, and `statements.ts` follows them from statement to statement. It
// lists the names (`names.ts`), watches the function calls (`calls.ts`), and hands the few commands that
// matter to their readers (`commands.ts`). All of these write to one `Report`. The scanner only suspects:
// a needless flag costs a round trip, and a missing one leaks a session's state.

import type { ByteString } from '../base/bytes.js';
import { AsciiTwins, charsetOf } from './encoding.js';
import { StateFlag, type Dialect, type Findings } from './findings.js';
import { Fingerprinter } from './fingerprint.js';
import { Lexer } from './lexer.js';
import { Report, type TextKind } from './report.js';
import { StatementReader } from './statements.js';
import type { TemplateBuilder } from './templates.js';
import type { Lexeme, TokenSink } from './token.js';

/** A DO in a dynamic EXECUTE in a DO, and so on. Each level reads its text once more. */
const MAX_BODY_NESTING = 8;

/** Reads one text into a report, and the bodies within it through passes of their own. */
class Pass implements TokenSink {
  readonly lexer: Lexer;
  private readonly statements: StatementReader;
  private dialect: Dialect | undefined;

  constructor(
    private readonly report: Report,
    source: TextKind,
    private readonly level: number,
    private readonly fingerprinter?: Fingerprinter,
    private readonly template?: TemplateBuilder,
  ) {
    this.statements = new StatementReader(report, source, this.scanNested.bind(this));
    this.lexer = new Lexer(this);
  }

  get wanted(): number {
    return this.statements.wanted;
  }

  token(lexeme: Lexeme): void {
    this.fingerprinter?.token(lexeme);
    this.template?.token(lexeme, this.wanted > 0);
    this.statements.token(lexeme);
  }

  begin(dialect: Dialect): void {
    const charset = charsetOf(dialect.encoding);
    this.dialect = dialect;
    this.lexer.begin(charset, dialect.standardStrings);
    this.statements.begin(charset, dialect.statefulFunctions);
  }

  finish(): void {
    this.lexer.finish();
    this.statements.endStatement();
    if (this.lexer.lost) this.report.mark(StateFlag.Untraceable);
  }

  private scanNested(text: ByteString, source: TextKind): void {
    const { report } = this;
    if (this.level === MAX_BODY_NESTING) return report.mark(StateFlag.Opaque);
    // The server reads a body under the settings of the moment when it runs:
    // SET standard_conforming_strings = off; DO $$ BEGIN PERFORM 'a\''; END $$
    if (report.changesDialect && text.includes('\\')) report.mark(StateFlag.Untraceable);
    const pass = new Pass(report, source, this.level + 1);
    const { nested } = report;
    report.setNested(true);
    pass.begin(this.dialect!);
    pass.lexer.feed(Buffer.from(text, 'latin1'), 0, text.length);
    pass.finish();
    report.setNested(nested);
  }
}

/** A scan takes linear time and bounded memory, and gives the same result however the text is split. */
export class Scanner {
  private readonly report = new Report();
  private readonly fingerprinter: Fingerprinter | undefined;
  private readonly pass: Pass;
  private readonly twins = new AsciiTwins();

  /** `template` is given each token. Its owner begins and finishes it. */
  constructor(
    private readonly source: TextKind = 'client',
    template?: TemplateBuilder,
  ) {
    this.fingerprinter = source === 'client' ? new Fingerprinter() : undefined;
    this.pass = new Pass(this.report, source, 0, this.fingerprinter, template);
  }

  begin(dialect: Dialect): void {
    this.report.begin(this.source !== 'client');
    this.fingerprinter?.begin();
    this.pass.begin(dialect);
    this.twins.begin(dialect.encoding);
  }

  /** Takes the next piece of the text, without the terminating zero. The buffer is not kept. */
  feed(buffer: Buffer, start: number, end: number): void {
    this.pass.lexer.feed(buffer, start, end);
    this.twins.feed(buffer, start, end);
  }

  /** The result is valid until the next `begin`, but its lists may be kept. */
  finish(): Findings {
    this.pass.finish();
    this.report.finish(this.fingerprinter?.finish() ?? 0);
    if (this.twins.found) this.report.mark(StateFlag.Untraceable);
    return this.report;
  }
}
