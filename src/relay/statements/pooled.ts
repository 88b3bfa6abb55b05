/*
 * Named prepared statements outside session mode.
 *
 * A client's statement is kept in its session, and is a *copy* on each server where it has been used,
 * under a name of ours. Every Parse of a client's really goes to a server, so that its errors and result
 * types are those of that moment. A Bind is rewritten to name the copy. A copy serves a client only while
 * its signature, which stands for its parameter and result types, is the one that the client saw.
 *
 * A server that lacks the copy gets it in the Bind's own write where that is safe (`canPrepareAhead`),
 * and otherwise in a task that the Bind waits for (`prepareAgain`).
 */
import { QueryShape, type QueryShapes } from '../../activity/query-shapes.js';
import { PgError } from '../../base/errors.js';
import { outOfMemory } from '../../base/memory.js';
import { outbox } from '../../net/outbox.js';
import { Frontend, Subject } from '../../protocol/codes.js';
import { copyBytes } from '../../protocol/framer.js';
import {
  close,
  describeStatement,
  MAX_WHOLE_PARSE,
  parse,
  terminatorOf,
} from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import type { EditedText } from '../../session/edited-text.js';
import { STATELESS, type ScanResult } from '../../session/scan.js';
import type { ServerStatement } from '../../session/server-statements.js';
import { Description } from '../../session/signature.js';
import {
  isOwnName,
  reservedName,
  sourceOf,
  staleStatement,
  Statement,
  unknownName,
} from '../../session/statement.js';
import { StateFlag } from '../../sql/findings.js';
import { learnParseSettings } from '../capture.js';
import { editStatement, listsStatements } from '../editor.js';
import { canCheckResult } from '../flight.js';
import { drained, type Obstacle } from '../obstacle.js';
import { tooLongToKeep } from '../refusals.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';
import type { StatementRouting } from './routing.js';
import { obstacleToDescribe, obstacleToName, prepareAsAtFirst } from './sql-visible.js';
import { obstacleToUnnamed, sendUnnamed } from './unnamed.js';

/** What such a statement returns depends on more than its text and the tables. */
const RESULT_MAY_VARY = StateFlag.NamedStatement | StateFlag.Emulated | StateFlag.Procedure;

/** Holds the heads of rewritten Binds until they are flushed. A head is at most 64 KiB and a name. */
const heads = Buffer.allocUnsafeSlow(128 << 10);
let headsUsed = 0;

export class PooledStatements implements StatementRouting {
  constructor(private readonly session: ClientSession) {}

  scanOf({ name, statement }: Request): ScanResult {
    if (name === '') return this.session.state.unnamed?.inForce?.scan ?? STATELESS;
    if (!statement?.fromSql) return statement?.source.scan ?? STATELESS;
    const execute = { kind: 'execute', name, statement: 0, nested: false } as const;
    return { ...STATELESS, flags: StateFlag.NamedStatement, effects: [execute] };
  }

  shapeOf({ name, statement, found }: Request, shapes: QueryShapes): QueryShape | undefined {
    const { fingerprint } = statement ? statement.source.scan : found;
    if (fingerprint === 0) return undefined;
    const known = shapes.find(fingerprint);
    if (known) return known;
    const { state, dialect } = this.session;
    const text = state.sourceOf(name)?.text;
    // Of a text that was too long to keep, only the fingerprint is left.
    return text === undefined
      ? new QueryShape(fingerprint, '', dialect)
      : shapes.add(fingerprint, dialect, text);
  }

  copyOf(server: ServerConnection, request: Request): ServerStatement | undefined {
    const statement = request.statement!;
    const { type } = request;
    if (
      type === Frontend.Parse ||
      type === Frontend.Close ||
      statement.closing ||
      statement.fromSql
    )
      return undefined;
    const copy = server.statements.find(
      statement.keyIn(this.session.state.parseContext),
      statement,
    );
    if ((statement.source.scan.flags & StateFlag.Emulated) === 0) return copy;
    return copy?.editedText === this.edit(server, statement)?.text ? copy : undefined;
  }

  obstacle(server: ServerConnection, request: Request): Obstacle | undefined {
    const { session } = this;
    const { type, name, statement, found, scan } = request;
    // An earlier Close may yet be skipped, which leaves the name's fate open.
    if (statement?.closing && !server.replies.empty) return 'drain';
    if (type === Frontend.Close) return undefined;
    if (scan.flags !== 0 && type !== Frontend.Bind) {
      const obstacle = obstacleToDescribe(session, server, request);
      if (obstacle) return obstacle;
    }
    if (found.flags & StateFlag.Emulated && listsStatements(found) && !server.replies.empty)
      return 'drain';
    if (name === '') return obstacleToUnnamed(session, server, request);
    if (type === Frontend.Parse) return this.obstacleToParse(server, request);
    // The server refuses any other unknown name itself, but ours would lead to another client's statement.
    if (!statement) return isOwnName(name) ? unknownName(name) : undefined;
    if (statement.closing || statement.fromSql)
      return obstacleToName(session, server, { statement, whole: true });
    if (request.copy || this.canPrepareAhead(server, request, statement)) return undefined;
    return () => this.prepareAgain(server, statement);
  }

  send(server: ServerConnection, request: Request): void {
    const { type, name, statement, buffer, start, end } = request;
    if (name === '') return sendUnnamed(this.session, server, request);
    if (type === Frontend.Close) return this.sendClose(server, request);
    // For a name that is taken, the server has a placeholder, and refuses the Parse.
    if (type === Frontend.Parse)
      return statement ? server.send(buffer, start, end) : this.sendParse(server, request);
    if (!statement || statement.closing || statement.fromSql)
      return server.send(buffer, start, end);
    const copy = request.copy ?? this.prepareAhead(server, request, statement);
    copy.noteUse();
    if (type === Frontend.Bind) sendBind(server, request, copy);
    else server.sendMessage(describeStatement(copy.name), statement);
  }

  // A client's Parse and Close

  private obstacleToParse(server: ServerConnection, request: Request): Obstacle | undefined {
    const { session } = this;
    const { name, statement, size, found } = request;
    if (!request.whole)
      return size > MAX_WHOLE_PARSE ? tooLongToKeep() : outOfMemory('this prepared statement');
    if (statement)
      return drained(server) ?? obstacleToName(session, server, { statement, whole: false });
    if (found.lead !== 'utility' && !this.knowsParseSettings(server))
      return () => learnParseSettings(session, server);
    if (isOwnName(name)) return reservedName(name);
    return session.state.statements.refusalFor(1, request.end - request.nameEnd - 2);
  }

  private sendParse(
    server: ServerConnection,
    { name, buffer, nameEnd, end, found }: Request,
  ): void {
    const { state } = this.session;
    const textEnd = terminatorOf(buffer, nameEnd + 1, end);
    const text = buffer.toString('latin1', nameEnd + 1, textEnd);
    const types = buffer.toString('latin1', textEnd + 1, end);
    const source = sourceOf(text, types, state.parseContext.parseSettings, found);
    const statement = new Statement(name, source, false, Date.now());
    state.statements.add(statement);
    this.sendCopy(server, statement, {
      internal: false,
      onFailure: () => state.statements.remove(statement),
      onDescribed: (description) => statement.describe(description),
    });
  }

  private sendClose(
    server: ServerConnection,
    { name, statement, buffer, start, end }: Request,
  ): void {
    const { state } = this.session;
    if (isOwnName(name)) server.statements.retireAll();
    if (!statement) return server.send(buffer, start, end);
    statement.noteClosing(true);
    server.send(buffer, start, end, {
      internal: false,
      onReply() {
        state.statements.remove(statement);
        server.statements.sqlVisible.delete(name);
      },
      onSkipped: () => statement.noteClosing(false),
    });
  }

  // A server that lacks the copy

  private canPrepareAhead(
    server: ServerConnection,
    request: Request,
    statement: Statement,
  ): boolean {
    const { source, signature, resultTypes } = statement;
    if (signature === undefined || source.scan.flags & RESULT_MAY_VARY) return false;
    if (!this.knowsParseSettings(server)) return false;
    if (!source.parseSettings.equals(this.session.state.parseContext.parseSettings)) return false;
    // The parameter types are given, so only a result can have changed.
    if (resultTypes === undefined) return true;
    return hasFixedResult(statement) && canCheckResult(this.session, server, request);
  }

  private prepareAhead(
    server: ServerConnection,
    request: Request,
    statement: Statement,
  ): ServerStatement {
    const flight = statement.resultTypes === undefined ? undefined : this.session.openFlight();
    flight?.beginResultCheck(server, request);
    return this.sendCopy(server, statement, {
      internal: true,
      // The client has the error, and its Bind is skipped.
      onFailure: () => flight?.endCheck(undefined),
      onDescribed: ({ signature }) =>
        flight?.endCheck(signature === statement.signature ? undefined : staleStatement()),
    });
  }

  private async prepareAgain(server: ServerConnection, statement: Statement): Promise<void> {
    await learnParseSettings(this.session, server);
    const copy = this.addCopy(server, statement, this.edit(server, statement));
    const messages = [
      ...server.statements.takeGarbage().map((name) => close(Subject.Statement, name)),
      parseOf(copy, statement),
      describeStatement(copy.name),
    ];
    try {
      const { description } = await prepareAsAtFirst(this.session, server, statement, messages);
      copy.describe(description.signature);
    } catch (error) {
      server.statements.retire(copy);
      throw error instanceof PgError ? statement.onError(error) : error;
    }
    if (!hasFixedResult(statement) || statement.signature === undefined)
      statement.expectSignature(copy.signature);
    if (copy.signature !== statement.signature) throw staleStatement();
  }

  /** Sends a Parse and a Describe of a new copy. An error in either goes to the client. */
  private sendCopy(
    server: ServerConnection,
    statement: Statement,
    listener: CopyListener,
  ): ServerStatement {
    const { statements } = server;
    const edited = this.edit(server, statement);
    const copy = this.addCopy(server, statement, edited);
    for (const name of statements.takeGarbage()) {
      const handler = { internal: true, onSkipped: () => statements.keepGarbage(name) };
      server.sendMessage(close(Subject.Statement, name), handler);
    }
    const description = new Description();
    const fail = (): void => {
      statements.retire(copy);
      listener.onFailure();
    };
    this.session.client.meter.traffic.serverParses++;
    server.sendMessage(parseOf(copy, statement), {
      internal: listener.internal,
      onSkipped: fail,
      onError: (error) => (fail(), statement.onError(edited?.relocate(error) ?? error)),
    });
    server.sendMessage(describeStatement(copy.name), {
      internal: true,
      onError: (error) => (listener.internal && fail(), error),
      onReply(type, buffer, start, end) {
        description.add(type, buffer, start, end);
        if (description.signature === undefined) return;
        copy.describe(description.signature);
        listener.onDescribed(description);
      },
    });
    return copy;
  }

  private addCopy(
    server: ServerConnection,
    statement: Statement,
    edited: EditedText | undefined,
  ): ServerStatement {
    const { state, config } = this.session;
    const key = statement.keyIn(state.parseContext);
    return server.statements.add(key, statement, config.max_prepared_statements, edited?.text);
  }

  private edit(server: ServerConnection, { source }: Statement): EditedText | undefined {
    return editStatement(this.session, server, source.scan, source.text);
  }

  /** False behind an unanswered `SET DateStyle`, which changes what a literal in a Parse means. */
  private knowsParseSettings(server: ServerConnection): boolean {
    return !this.session.changes.parseSettingsUnknown || server.replies.atRest;
  }
}

interface CopyListener {
  /** The Parse is ours, so its ParseComplete is not for the client. */
  readonly internal: boolean;
  /** The Parse has failed, or has been skipped. */
  onFailure(): void;
  onDescribed(description: Description): void;
}

/**
 * PostgreSQL holds a planned statement and a CALL to their first result. `FETCH ALL FROM c` and
 * `EXECUTE s` return whatever their cursor or statement does by then.
 */
function hasFixedResult({ source: { scan } }: Statement): boolean {
  return scan.lead !== 'utility' || (scan.flags & StateFlag.Procedure) !== 0;
}

function parseOf(copy: ServerStatement, { source, types }: Statement): Buffer {
  return parse(copy.name, copy.editedText ?? source.text, types);
}

/** The client's bytes stay as they are, since the message may have to be sent again. */
function sendBind(
  server: ServerConnection,
  request: Request,
  { nameBytes }: ServerStatement,
): void {
  const { buffer, start, end, nameStart, nameEnd } = request;
  const length = nameStart - start + nameBytes.length;
  if (headsUsed + length > heads.length) {
    outbox.flush();
    headsUsed = 0;
  }
  const at = headsUsed;
  headsUsed += length;
  copyBytes(buffer, start, nameStart, heads, at);
  copyBytes(nameBytes, 0, nameBytes.length, heads, at + nameStart - start);
  heads.writeInt32BE(request.size - 1 + length - (nameEnd + 1 - start), at + 1);
  server.send(heads, at, at + length, request.statement);
  server.sendMore(buffer, nameEnd + 1, end);
}
