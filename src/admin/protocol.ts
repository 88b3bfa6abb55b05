// The server's side of the simple and the extended protocol, for console commands. It knows no
// socket: `ConsoleProtocol.receive` takes one message, and sends the replies through a callback.

import { toByteString, toText, type ByteString } from '../base/bytes.js';
import { asPgError, PgError } from '../base/errors.js';
import { Frontend, Reply, Subject, TransactionStatus } from '../protocol/codes.js';
import { FieldReader, int16, int32, message } from '../protocol/message.js';
import { errorResponse, readyForQuery } from '../protocol/replies.js';
import { parseCommands, type Command, type ProxyCommand } from './command.js';
import { dataRow, rowDescription, type Column, type Result, type Row } from './result.js';

/** The most statements and portals that one console connection may hold. */
export const MAX_CONSOLE_STATEMENTS = 500;
const MAX_CONSOLE_PORTALS = 16;

export interface Interpreter {
  /** The columns of its result, if it has rows. Throws if there is no such table. */
  describe(command: ProxyCommand): readonly Column[] | undefined;
  execute(command: ProxyCommand): Promise<Result>;
}

interface Statement {
  /** An empty query has no command. */
  readonly command: Command | undefined;
  readonly columns: readonly Column[] | undefined;
  readonly parameterTypes: readonly number[];
}

interface Portal {
  readonly statement: Statement;
  readonly binary: readonly boolean[];
  /** The rows not yet sent. Undefined until the command has run, which it does once. */
  rows?: readonly Row[];
}

const READY = readyForQuery(TransactionStatus.Idle);

export class ConsoleProtocol {
  private readonly statements = new Map<ByteString, Statement>();
  private readonly portals = new Map<ByteString, Portal>();
  private skippingToSync = false;

  /** `send` resolves when the client can take more. */
  constructor(
    private readonly interpreter: Interpreter,
    private readonly send: (bytes: Buffer) => Promise<void>,
  ) {}

  get preparedStatements(): number {
    return this.statements.size - (this.statements.has('') ? 1 : 0);
  }

  /** Answers one message. Rejects with a PgError if the connection must end. */
  async receive(type: number, body: Buffer): Promise<void> {
    const handle = this.handlerOf(type);
    if (type === Frontend.Sync) this.skippingToSync = false;
    if (this.skippingToSync) return;
    const endsInReady =
      type === Frontend.Query || type === Frontend.Sync || type === Frontend.FunctionCall;
    try {
      await handle(new FieldReader(body));
    } catch (error) {
      this.skippingToSync = !endsInReady;
      await this.send(errorResponse('ERROR', asPgError(error)));
    }
    if (endsInReady) {
      this.portals.clear();
      await this.send(READY);
    }
  }

  private handlerOf(type: number): (fields: FieldReader) => Promise<void> {
    switch (type) {
      case Frontend.Query:
        return (fields) => this.query(fields);
      case Frontend.Parse:
        return (fields) => this.parse(fields);
      case Frontend.Bind:
        return (fields) => this.bind(fields);
      case Frontend.Describe:
        return (fields) => this.describe(fields);
      case Frontend.Execute:
        return (fields) => this.run(this.portal(fields.string()), fields.int32());
      case Frontend.Close:
        return (fields) => this.close(fields);
      case Frontend.FunctionCall:
        return () => Promise.reject(new PgError('0A000', 'the console has no functions'));
      case Frontend.Sync:
      case Frontend.Flush:
      case Frontend.CopyData:
      case Frontend.CopyDone:
      case Frontend.CopyFail:
        return () => Promise.resolve();
      default:
        throw new PgError('08P01', `invalid frontend message type ${type}`);
    }
  }

  private async query(fields: FieldReader): Promise<void> {
    this.statements.delete('');
    const statements = parseCommands(toText(fields.string())).map((each) => this.plan(each, []));
    if (statements.length === 0) await this.send(message(Reply.EmptyQuery));
    for (const statement of statements) {
      if (statement.columns) await this.send(rowDescription(statement.columns, []));
      await this.run({ statement, binary: [] }, 0);
    }
  }

  private async parse(fields: FieldReader): Promise<void> {
    const name = fields.string();
    if (name === '') this.statements.delete(name);
    const commands = parseCommands(toText(fields.string()));
    const parameterTypes = repeat(fields, () => fields.int32());
    if (commands.length > 1) {
      throw new PgError('42601', 'cannot insert multiple commands into a prepared statement');
    }
    if (this.statements.has(name)) {
      throw new PgError('42P05', `prepared statement "${toText(name)}" already exists`);
    }
    if (name !== '' && this.preparedStatements >= MAX_CONSOLE_STATEMENTS) {
      throw tooMany(MAX_CONSOLE_STATEMENTS, 'prepared statements');
    }
    this.statements.set(name, this.plan(commands[0], parameterTypes));
    await this.send(message(Reply.ParseComplete));
  }

  private async bind(fields: FieldReader): Promise<void> {
    const name = fields.string();
    const statement = this.statement(fields.string());
    repeat(fields, () => fields.uint16());
    const given = repeat(fields, () => fields.bytes(Math.max(fields.int32(), 0))).length;
    const needed = statement.parameterTypes.length;
    if (given !== needed) {
      throw new PgError('08P01', `bind message supplies ${given} parameters instead of ${needed}`);
    }
    const formats = repeat(fields, () => fields.uint16());
    const binary = resultFormats(formats, statement.columns ?? []);
    if (name !== '' && this.portals.has(name)) {
      throw new PgError('42P03', `cursor "${toText(name)}" already exists`);
    }
    if (!this.portals.has(name) && this.portals.size >= MAX_CONSOLE_PORTALS) {
      throw tooMany(MAX_CONSOLE_PORTALS, 'portals');
    }
    this.portals.set(name, { statement, binary });
    await this.send(message(Reply.BindComplete));
  }

  private async describe(fields: FieldReader): Promise<void> {
    const isStatement = namesStatement(fields);
    const { statement, binary } = isStatement
      ? { statement: this.statement(fields.string()), binary: [] }
      : this.portal(fields.string());
    const { columns, parameterTypes } = statement;
    if (isStatement) {
      const types = Buffer.concat(parameterTypes.map(int32));
      await this.send(message(Reply.ParameterDescription, int16(parameterTypes.length), types));
    }
    await this.send(columns ? rowDescription(columns, binary) : message(Reply.NoData));
  }

  private async close(fields: FieldReader): Promise<void> {
    (namesStatement(fields) ? this.statements : this.portals).delete(fields.string());
    await this.send(message(Reply.CloseComplete));
  }

  private async run(portal: Portal, maxRows: number): Promise<void> {
    const { command, columns = [] } = portal.statement;
    if (!command) return this.send(message(Reply.EmptyQuery));
    const rows = portal.rows ?? (await this.execute(command));
    const count = maxRows > 0 ? maxRows : rows.length;
    portal.rows = rows.slice(count);
    for (const row of rows.slice(0, count)) await this.send(dataRow(row, columns, portal.binary));
    await this.send(
      portal.rows.length > 0
        ? message(Reply.PortalSuspended)
        : message(Reply.CommandComplete, command.kind.toUpperCase()),
    );
  }

  private async execute(command: Command): Promise<readonly Row[]> {
    if (command.kind === 'deallocate') {
      if (command.name === undefined) {
        this.statements.clear();
      } else if (!this.statements.delete(toByteString(command.name))) {
        throw unknownStatement(command.name);
      }
      return [];
    }
    const { rows, warnings } = await this.interpreter.execute(command);
    for (const warning of warnings) {
      await this.send(errorResponse('WARNING', new PgError('01000', warning)));
    }
    return rows;
  }

  private plan(command: Command | undefined, parameterTypes: readonly number[]): Statement {
    const columns =
      command && command.kind !== 'deallocate' ? this.interpreter.describe(command) : undefined;
    return { command, columns, parameterTypes };
  }

  private statement(name: ByteString): Statement {
    const statement = this.statements.get(name);
    if (!statement) throw unknownStatement(toText(name));
    return statement;
  }

  private portal(name: ByteString): Portal {
    const portal = this.portals.get(name);
    if (!portal) throw new PgError('34000', `portal "${toText(name)}" does not exist`);
    return portal;
  }
}

/** Reads a count, and then that many items. */
function repeat<Item>(fields: FieldReader, read: () => Item): Item[] {
  return Array.from({ length: fields.uint16() }, read);
}

function namesStatement(fields: FieldReader): boolean {
  const subject = fields.byte();
  if (subject !== Subject.Statement && subject !== Subject.Portal) {
    throw new PgError('08P01', `invalid message subtype ${subject}`);
  }
  return subject === Subject.Statement;
}

function resultFormats(formats: readonly number[], columns: readonly Column[]): boolean[] {
  if (formats.length > 1 && columns.length > 0 && formats.length !== columns.length) {
    throw new PgError(
      '08P01',
      `bind message has ${formats.length} result formats but query has ${columns.length} columns`,
    );
  }
  const unknown = formats.find((format) => format > 1);
  if (unknown !== undefined) throw new PgError('22023', `unsupported format code: ${unknown}`);
  return columns.map((_, index) => formats[formats.length === 1 ? 0 : index] === 1);
}

function unknownStatement(name: string): PgError {
  return new PgError('26000', `prepared statement "${name}" does not exist`);
}

function tooMany(limit: number, things: string): PgError {
  return new PgError('54000', `a console connection may hold at most ${limit} ${things}`);
}
