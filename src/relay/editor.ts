// A few texts would give a wrong result on a pooled server as the client wrote them: one that resets
// a startup value and goes on, and one that reads a view of its own session. They are edited here.

import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Reply, TransactionStatus } from '../protocol/codes.js';
import { parse, query, terminatorOf } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { actKey } from '../session/acting-outcome.js';
import { lossesOf, restoringSql } from '../session/defaults.js';
import { EditedQuery, EditedText, type Edit } from '../session/edited-text.js';
import type { Outcome } from '../session/outcome.js';
import type { ReplyHandler } from '../session/replies.js';
import type { Acts, ScanResult } from '../session/scan.js';
import * as views from '../session/session-views.js';
import type { Statement } from '../session/statement.js';
import { majorVersion } from '../session/versions.js';
import { StateFlag, type Dialect, type Effect, type SessionView } from '../sql/findings.js';
import { outline, type OutlinedStatement } from '../sql/outline.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';

const MAX_ADDED_BYTES = 16 << 20;
/** Each edit costs time in proportion to the text's statements, so their number is bounded too. */
const MIN_CHARGE = 2048;

/** The statements that take no snapshot, and leave a transaction block open. */
const PRELIMINARY = /^(lock|set|reset|show|savepoint|release|begin|start|rollback( \w+)? to)( |$)/;
const ENDS_TRANSACTION = /^(commit|end)( |$)/;
/** A lone RESET or SET does not mind a statement of ours behind it. A lone DO could no longer commit. */
const PLAIN_RESET = /^(reset|set)( |$)/;

/** Whether a text may have to be edited. Few have. */
export function mayNeedEditing({ state }: ClientSession, { flags, acts }: ScanResult): boolean {
  if (acts && hasGuards(acts)) return true;
  if (flags & StateFlag.Reset && state.defaults.values.size > 0) return true;
  return (flags & StateFlag.Emulated) !== 0 || state.misspellings?.due === true;
}

function hasGuards(acts: Acts): boolean {
  return [...acts.values()].some(({ guard }) => guard !== undefined);
}

/** Whether the text shows which statements exist, which a Parse or Close may yet change. */
export function listsStatements({ effects }: ScanResult): boolean {
  return effects.some((it) => it.kind === 'inspect' && it.view === 'pg_prepared_statements');
}

/** The text of a Parse as a server is to get it now, if that is not the client's. */
export function editStatement(
  session: ClientSession,
  server: ServerConnection,
  scan: ScanResult,
  text: ByteString,
): EditedText | undefined {
  if ((scan.flags & StateFlag.Emulated) === 0) return undefined;
  const editor = new Editor(session, server, scan, text);
  const edits = editor.statements.flatMap((_, at) => editor.viewEdits(at));
  return edits.length === 0 ? undefined : new EditedText(text, edits, session.dialect.encoding);
}

/** A client's Parse as a server is to get it, if that is not as the client sent it. */
export function editParse(
  session: ClientSession,
  server: ServerConnection,
  { found, buffer, nameStart, nameEnd, end }: Request,
): { text: EditedText; message: Buffer } | undefined {
  if ((found.flags & StateFlag.Emulated) === 0) return undefined;
  const textEnd = terminatorOf(buffer, nameEnd + 1, end);
  const slice = (from: number, to: number): ByteString => buffer.toString('latin1', from, to);
  const text = editStatement(session, server, found, slice(nameEnd + 1, textEnd));
  return (
    text && { text, message: parse(slice(nameStart, nameEnd), text.text, slice(textEnd + 1, end)) }
  );
}

/** The first statements of a Query, such as LOCK, as far as they may have to run before any snapshot. */
export function preliminaryPart(text: ByteString, dialect: Dialect): ByteString {
  const statements = outline(text, dialect);
  const next = statements.findIndex(({ head }) => !PRELIMINARY.test(head));
  return text.slice(0, statements[next - 1]?.end ?? 0);
}

export class Editor {
  readonly statements: readonly OutlinedStatement[];
  private addedBytes = 0;
  private readonly effects = new Map<number, Effect[]>();

  constructor(
    private readonly session: ClientSession,
    private readonly server: ServerConnection,
    private readonly scan: ScanResult,
    private readonly text: ByteString,
    /** Edits that were decided elsewhere. None lies in a preliminary statement. */
    private readonly given: readonly Edit[] = [],
  ) {
    this.statements = outline(text, session.dialect);
    for (const effect of scan.effects) {
      const { statement } = effect;
      if (!this.effects.has(statement)) this.effects.set(statement, []);
      this.effects.get(statement)!.push(effect);
    }
  }

  /** Runs a part of a Query by itself. The client gets its results, and this its error. */
  runApart(): Promise<void> {
    return new Promise((resolve, reject) => {
      let failure: PgError | undefined;
      const handler = {
        internal: false,
        withholds: false,
        onReply(type: number) {
          this.withholds = type === Reply.ReadyForQuery;
          if (this.withholds) (failure ? reject : resolve)(failure as undefined);
        },
        onError: (error: PgError) => void (failure = error),
        onLost: reject,
      };
      this.server.statements.noteUnnamed(undefined);
      this.server.sendInternal([this.query(0, handler)]).catch(reject);
    });
  }

  /** The Query without the statements that have run apart, and its reply handler. */
  rest(
    from: number,
    outcome: Outcome | undefined,
    ifSkipped?: ReplyHandler,
  ): [Buffer, ReplyHandler] {
    const last = this.statements.length - 1;
    const { acts, statements } = this.scan;
    if (acts && hasGuards(acts) && this.statements.length !== statements)
      throw new PgError('54000', 'the statement is too complex for scrampool to follow');
    if (last >= 0) outcome?.edited(from, this.restoresAfter(last) ? last + 1 : last);
    return this.query(from, outcome ?? ifSkipped);
  }

  viewEdits(at: number): Edit[] {
    const { head, references } = this.statements[at]!;
    if (!views.RUNS_QUERY.test(head)) return [];
    return references.flatMap((reference) => {
      const sql = this.viewSql(reference.view, at);
      return sql === undefined ? [] : [views.replacement(reference, this.charge(sql))];
    });
  }

  private query(from: number, inner: ReplyHandler | undefined): [Buffer, ReplyHandler] {
    const { statements, session, text } = this;
    const { state } = session;
    const endOf = (at: number): number => statements[at]?.end ?? 0;
    const edits: Edit[] = [{ start: 0, end: endOf(from - 1), text: '' }];
    const ours = new Set<number>();
    /** Behind the client's statement `at`, or with -1 ahead of the first. */
    const insert = (at: number, added: readonly string[]): void => {
      for (const sql of added) {
        ours.add(at + 1 - from + ours.size);
        edits.push({ start: endOf(at), end: endOf(at), text: `; ${this.charge(sql)};` });
      }
    };
    const defaults = session.defaultsLostOn(this.server);
    for (let at = from; at < statements.length; at++) {
      if (state.misspellings?.due && views.RUNS_QUERY.test(statements[at]!.head))
        insert(at - 1, state.misspellings.takeStatements());
      insert(at - 1, this.guardsOf(at));
      for (const edit of this.viewEdits(at)) edits.push(edit);
      if (!this.restoresAfter(at)) continue;
      const losses = lossesOf(this.effects.get(at) ?? [], defaults);
      insert(at, losses.map(restoringSql));
      state.noteRestored(losses);
    }
    const all = [...edits, ...this.given].sort((one, other) => one.start - other.start);
    const edited = new EditedText(text, all, session.dialect.encoding);
    return [query(edited.text), new EditedQuery(edited, ours, inner)];
  }

  private guardsOf(at: number): string[] {
    const { acts } = this.scan;
    if (!acts) return [];
    return (this.effects.get(at) ?? []).flatMap((effect) => acts.get(actKey(effect))?.guard ?? []);
  }

  /** A short text can name a large view, or reset many defaults, again and again. */
  private charge(sql: string): string {
    this.addedBytes += Math.max(sql.length, MIN_CHARGE);
    if (this.addedBytes <= MAX_ADDED_BYTES) return sql;
    throw new PgError('54000', 'the statement is too complex for scrampool to follow', {
      detail: `It adds at most ${MAX_ADDED_BYTES >> 20} MiB to a text that resets startup values or reads the views of its session.`,
    });
  }

  /** What is not put back inside the Query is put back after it. */
  private restoresAfter(at: number): boolean {
    const { statements, server } = this;
    const { head } = statements[at]!;
    // Outside a block, a SET LOCAL gets its warning only while it is alone.
    const warns = head.startsWith('set local') && server.replies.status === TransactionStatus.Idle;
    return at < statements.length - 1 || (PLAIN_RESET.test(head) && !warns);
  }

  /** Undefined where the server's own answer is right. */
  private viewSql(view: SessionView, at: number): string | undefined {
    const { state, transactionPooled, listening } = this.session;
    const { defaults, startup } = state;
    if (view === 'pg_settings')
      return defaults.values.size > 0 ? views.settingsSql(defaults, startup) : undefined;
    if (!transactionPooled) return undefined;
    if (view === 'pg_prepared_statements') {
      const prepares = this.scan.effects.some(({ kind }) => kind === 'prepare');
      const version = majorVersion(state.reported);
      return views.statementsSql(this.statementsAt(at), version, prepares ? this.text : undefined);
    }
    if (!listening) return undefined;
    const ended = this.statements.slice(0, at).some(({ head }) => ENDS_TRANSACTION.test(head));
    return views.channelsSql(
      listening.uncopied,
      listening.encoding,
      ended && listening.copiedInTransaction,
    );
  }

  /** Those of the client's prepared statements that the statements ahead of this one leave. */
  private statementsAt(at: number): Statement[] {
    const gone = new Set<ByteString | undefined>();
    for (const effect of this.scan.effects) {
      if (effect.kind === 'deallocate' && effect.statement < at && !effect.nested)
        gone.add(effect.name);
    }
    const all = gone.has(undefined) ? [] : this.session.state.statements.all();
    return all.filter(({ name }) => !gone.has(name));
  }
}
