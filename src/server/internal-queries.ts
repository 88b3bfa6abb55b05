// The statements that the proxy itself runs on a server. `runQuery` is for a server at rest, and
// `runInternal` and `runMessages` also work in the middle of a client's transaction or batch. Each
// rejects with the server's error.

import { toByteString, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { HEADER_SIZE, Reply, Subject } from '../protocol/codes.js';
import { sizeAt } from '../protocol/framer.js';
import { FieldReader } from '../protocol/message.js';
import * as request from '../protocol/requests.js';
import { RESTORE_ROLE, transitionSql } from '../session/apply.js';
import type { ReplyHandler } from '../session/replies.js';
import { scanText } from '../session/scan.js';
import { SettingsProbe } from '../session/settings-probe.js';
import { Settings } from '../session/settings.js';
import { Description } from '../session/signature.js';
import type { TextRow } from '../session/sql.js';
import { dialectOf } from '../session/state.js';
import { INTERNAL_PREFIX } from '../session/statement.js';
import { PendingChanges } from '../session/changes.js';
import { splitStatements } from '../sql/split.js';
import type { ServerConnection } from './connection.js';
import { labelled } from './label.js';

/** The most that the rows of one request of ours may hold. */
export const MAX_INTERNAL_BYTES = 8 << 20;

/** Gathers the replies to some messages of the proxy's. The last message takes `ending` instead. */
export class InternalRequest implements ReplyHandler {
  readonly internal = true;
  readonly rows: TextRow[] = [];
  readonly description = new Description();
  readonly ending: ReplyHandler;
  /** Settles when the last message has been answered or skipped. */
  readonly done: Promise<this>;
  private error: PgError | undefined;
  private bytes = 0;

  /** `lastReply` is the type of the reply that ends the last message. */
  constructor(lastReply: number) {
    let finish!: () => void;
    this.done = new Promise((resolve, reject) => {
      finish = () => (this.error ? reject(this.error) : resolve(this));
    });
    this.ending = {
      internal: true,
      onReply: (type, buffer, start, end) => {
        if (type === lastReply) finish();
        else this.onReply(type, buffer, start, end);
      },
      onError: (error) => this.onError(error),
      onSkipped: finish,
      onLost: (reason) => {
        this.error = reason;
        finish();
      },
    };
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === Reply.ParameterDescription || this.description.types !== '') {
      this.description.add(type, buffer, start, end);
    }
    if (type !== Reply.DataRow) return;
    this.bytes += sizeAt(buffer, start);
    if (this.bytes > MAX_INTERNAL_BYTES) {
      this.error ??= new PgError('54000', `the session's state is larger than scrampool can keep`);
      return;
    }
    this.rows.push(rowAt(buffer, start, end));
  }

  onError(error: PgError): undefined {
    this.error ??= error;
  }
}

/** Takes a whole DataRow. */
export function rowAt(buffer: Buffer, start: number, end: number): TextRow {
  const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
  return Array.from({ length: reader.uint16() }, () => {
    const length = reader.int32();
    return length === -1 ? null : reader.bytes(length).toString('latin1');
  });
}

const INTERNAL_NAME = `${INTERNAL_PREFIX}internal`;
const CLOSE_INTERNAL = [
  request.close(Subject.Portal, INTERNAL_NAME),
  request.close(Subject.Statement, INTERNAL_NAME),
];

/** Runs a Query, which ends the unnamed statement. No batch of the client's may be open. */
export async function runQuery(server: ServerConnection, sql: ByteString): Promise<TextRow[]> {
  server.statements.noteUnnamed(undefined);
  const answer = new InternalRequest(Reply.ReadyForQuery);
  await server.sendInternal([[request.query(labelled(sql)), answer.ending]]);
  return (await answer.done).rows;
}

/**
 * Runs a Query outside a transaction, whatever isolation a client has made the default. A deferrable
 * snapshot would wait for other transactions, and a standby refuses a serializable one.
 */
export function runPlainly(server: ServerConnection, sql: ByteString): Promise<TextRow[]> {
  return runQuery(server, plainly(sql));
}

/** Like `runPlainly`, but queues the Query at once, behind requests that are not answered yet. */
export async function queuePlainly(server: ServerConnection, sql: ByteString): Promise<TextRow[]> {
  server.statements.noteUnnamed(undefined);
  const answer = new InternalRequest(Reply.ReadyForQuery);
  server.sendMessage(request.query(labelled(plainly(sql))), answer.ending);
  return (await answer.done).rows;
}

function plainly(sql: ByteString): ByteString {
  return `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; ${sql}`;
}

/**
 * Sends extended-protocol messages between a client's requests, once those have been answered. A
 * batch that the client has open stays open: a Sync of ours would commit it.
 */
export async function runMessages(
  server: ServerConnection,
  messages: Buffer[],
): Promise<InternalRequest> {
  const { batchOpen } = server.replies;
  const answer = new InternalRequest(batchOpen ? Reply.CloseComplete : Reply.ReadyForQuery);
  const ending = batchOpen
    ? ([
        [CLOSE_INTERNAL[1]!, answer.ending],
        [request.FLUSH, undefined],
      ] as const)
    : ([[request.SYNC, answer.ending]] as const);
  await server.sendInternal([...messages.map((message) => [message, answer] as const), ...ending]);
  return answer.done;
}

/** Messages that run a statement and leave the client's unnamed statement and portal alone. */
export function internalMessages(sql: ByteString): Buffer[] {
  return verbatimMessages(labelled(sql));
}

/** For a client's own PREPARE, whose text `pg_prepared_statements` shows. */
export function verbatimMessages(sql: ByteString): Buffer[] {
  // An error skips the Closes behind it, so the names may be taken.
  const run = [
    request.parse(INTERNAL_NAME, sql),
    request.bind(INTERNAL_NAME, INTERNAL_NAME),
    request.execute(INTERNAL_NAME),
  ];
  return [...CLOSE_INTERNAL, ...run, ...CLOSE_INTERNAL];
}

export async function runInternal(
  server: ServerConnection,
  ...statements: ByteString[]
): Promise<TextRow[]> {
  return (await runMessages(server, statements.flatMap(internalMessages))).rows;
}

/** Gives a server that is outside a transaction these settings, and runs `then` with them. */
export async function applySettings(
  server: ServerConnection,
  settings: Settings,
  then = '',
): Promise<TextRow[]> {
  server.marks.noteSettings(settings, false);
  const rows = await runPlainly(
    server,
    [...transitionSql(server.settings, settings), then].join('; '),
  );
  server.noteSettings(settings);
  server.marks.noteSettings(settings, true);
  return rows;
}

/**
 * Like `applySettings`, for a server that has another client's. Those may be the cause of a failure:
 * a short timeout, or a value that only a reset undoes.
 */
export async function replaceSettings(
  server: ServerConnection,
  settings: Settings,
  resetQuery: string,
  then = '',
): Promise<TextRow[]> {
  try {
    return await applySettings(server, settings, then);
  } catch (error) {
    if (server.closed || server.settings.equals(server.baseSettings)) throw error;
  }
  await resetSession(server, resetQuery).catch((error: unknown) => server.failReset(error));
  return applySettings(server, settings, then);
}

/** Takes a server that is outside a transaction back to how it was when it was new. */
export async function resetSession(server: ServerConnection, resetQuery = ''): Promise<void> {
  // As one Query, `DISCARD ALL; SET lock_timeout TO '5s'` would fail: DISCARD ALL must stand alone.
  const configured = resetQuery ? splitStatements(toByteString(resetQuery)) : [];
  const connectQuery = toByteString(server.connectQuery ?? '');
  const statements = ['DISCARD ALL', ...configured, RESTORE_ROLE, connectQuery];
  // Each statement is a transaction of its own, and all go in one round trip.
  await Promise.all(statements.flatMap((sql) => (sql ? runQuery(server, sql) : [])));
  server.forgetSession();
  server.noteSettings(server.baseSettings);
}

/** Runs `pool.connect_query`, and returns the settings that it made. */
export async function runConnectQuery(server: ServerConnection, sql: string): Promise<Settings> {
  const text = Buffer.from(sql);
  await runQuery(server, text.toString('latin1'));
  const changes = new PendingChanges();
  changes.add(scanText(dialectOf(server.parameters, []), text, 0, text.length));
  changes.noteError();
  const probe = new SettingsProbe(changes, Settings.NONE);
  return probe.read(await runQuery(server, probe.statements.join('; ')), server.loginRole).settings;
}
