// Where a text's statements end, and where it reads the views of its own session. Only a text that
// is about to be edited gets this second pass, so the scanner keeps no offsets for the ordinary one.

import type { ByteString } from '../base/bytes.js';
import { charsetOf, type Charset } from './encoding.js';
import { SESSION_VIEWS, type Dialect, type SessionView } from './findings.js';
import { Lexer } from './lexer.js';
import { Report } from './report.js';
import { StatementReader } from './statements.js';
import { keep, Kind, nameOf, syntax, type Lexeme, type Token, type TokenSink } from './token.js';

/** The part of a text that names a session view, with its schema and, for a function, its `()`. */
export interface Reference {
  readonly view: SessionView;
  /** `table` includes the keyword TABLE, and `qualifier` is the view's name ahead of a column's. */
  readonly form: 'source' | 'table' | 'qualifier';
  readonly start: number;
  readonly end: number;
  /** The replacement must be given the view's name, since no alias follows. */
  readonly needsAlias: boolean;
}

export interface OutlinedStatement {
  /** Its first keywords, joined by spaces. */
  readonly head: string;
  /** Just past its last token. Text that is put there cannot end up in a literal or a comment. */
  readonly end: number;
  readonly references: readonly Reference[];
}

const HEAD_TOKENS = 3;
/** PostgreSQL's parser gives up long before. */
const MAX_DEPTH = 10_000;
const CLAUSES =
  /^(select|from|where|group|having|window|order|limit|offset|fetch|for|values|set|returning)$/;
/** Besides the clauses, the keywords behind a table or an output column that cannot be its alias. */
const NO_ALIAS =
  /^(union|intersect|except|join|inner|left|right|full|cross|natural|on|using|into|with|[,)])$/;

interface Placed extends Token {
  readonly end: number;
}

const NOTHING: Placed = { kind: Kind.None, text: '', end: 0 };

interface PendingReference {
  readonly view: SessionView;
  readonly before: Placed;
  readonly qualified: boolean;
  readonly clause: string | undefined;
  /** The parentheses of a call that are still to come. */
  readonly rest: string[];
}

class Outliner implements TokenSink {
  readonly wanted = 0;
  readonly statements: OutlinedStatement[] = [];

  private readonly report = new Report();
  /** The scanner's reader decides which semicolons end a statement, so that the numbers agree with the effects'. */
  private readonly reader = new StatementReader(this.report, 'client', () => {});
  private head: string[] = [];
  private references: Reference[] = [];
  /** A WITH query has the name of a view. */
  private shadowed = false;
  /** The last three tokens, the latest first. */
  private recent = [NOTHING, NOTHING, NOTHING] as const;
  /** For each open parenthesis, the clause that the text inside it is at. */
  private clauses = [''];
  private pending: PendingReference | undefined;

  constructor(private readonly charset: Charset) {
    this.reader.begin(charset, []);
  }

  token(lexeme: Lexeme): void {
    const token = { ...keep(lexeme, this.charset), end: lexeme.end };
    this.reader.token(lexeme);
    if (this.report.statements > this.statements.length) return this.endStatement();
    if (this.head.length === 0 && token.kind === Kind.Semicolon) return;
    if (this.head.length < HEAD_TOKENS) this.head.push(syntax(token));
    this.resolvePending(token);
    this.notePending(token);
    this.followClause(token);
    this.recent = [token, this.recent[0], this.recent[1]];
  }

  endStatement(): void {
    if (this.head.length === 0) return;
    this.resolvePending(NOTHING);
    const references = this.shadowed ? [] : this.references;
    this.statements.push({ head: this.head.join(' '), end: this.recent[0].end, references });
    this.head = [];
    this.references = [];
    this.shadowed = false;
    this.recent = [NOTHING, NOTHING, NOTHING];
    this.clauses = [''];
  }

  private followClause(token: Placed): void {
    const { clauses } = this;
    const previous = syntax(this.recent[0]);
    const word = previous === '.' || previous === 'as' ? '' : syntax(token);
    if (token.kind === Kind.Open && clauses.length < MAX_DEPTH) {
      const joins = startsSource(previous, clauses.at(-1)) && syntax(this.recent[1]) !== 'rows';
      clauses.push(joins ? 'from' : '');
    } else if (token.kind === Kind.Close && clauses.length > 1) {
      clauses.pop();
    } else if (CLAUSES.test(word) && !(word === 'from' && previous === 'distinct')) {
      clauses[clauses.length - 1] = word;
    }
  }

  private notePending(token: Placed): void {
    const view = SESSION_VIEWS.find((name) => name === nameOf(token));
    if (!view) return;
    const [previous, schema, beforeSchema] = this.recent;
    const qualified = previous.kind === Kind.Dot;
    if (qualified && (nameOf(schema) !== 'pg_catalog' || beforeSchema.kind === Kind.Dot)) return;
    const before = qualified ? beforeSchema : previous;
    const rest = view === 'pg_listening_channels' ? ['(', ')'] : [];
    this.pending = { view, before, qualified, clause: this.clauses.at(-1), rest };
  }

  /** What a view's name stands for shows only at the token behind it. */
  private resolvePending(next: Placed): void {
    const { pending } = this;
    if (!pending) return;
    const follower = syntax(next);
    if (pending.rest[0] === follower) return void pending.rest.shift();
    this.pending = undefined;
    if (pending.rest.length > 0) return;

    const { view, before, qualified, clause } = pending;
    const add = (form: Reference['form'], start: number, needsAlias: boolean): void =>
      void this.references.push({ view, form, start, end: this.recent[0].end, needsAlias });
    const previous = syntax(before);
    const isSource = startsSource(previous, clause);
    const bare = next === NOTHING || CLAUSES.test(follower) || NO_ALIAS.test(follower);
    if (view === 'pg_listening_channels') {
      const isColumn = clause === 'select' && /^(select|distinct|all|,)$/.test(previous);
      add('source', before.end, (isSource || isColumn) && bare && follower !== 'with');
    } else if (follower === '.') {
      if (qualified) add('qualifier', before.end, false);
    } else if (previous === 'table') {
      add('table', before.end - previous.length, true);
    } else if (isSource) {
      add('source', before.end, bare);
    } else {
      this.shadowed ||= follower === 'as' || follower === '(';
    }
  }
}

function startsSource(previous: string, clause: string | undefined): boolean {
  return clause === 'from' && /^(from|join|lateral|[,(])$/.test(previous);
}

/** The non-empty statements of a text, or none if it cannot be followed. */
export function outline(text: ByteString, dialect: Dialect): OutlinedStatement[] {
  const charset = charsetOf(dialect.encoding);
  const outliner = new Outliner(charset);
  const lexer = new Lexer(outliner);
  lexer.begin(charset, dialect.standardStrings);
  lexer.feed(Buffer.from(text, 'latin1'), 0, text.length);
  lexer.finish();
  outliner.endStatement();
  return lexer.lost ? [] : outliner.statements;
}
