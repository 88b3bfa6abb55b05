import { frame, Inbox, int16, int32, type Message } from '../support/messages.js';
import { clientOf } from './workload.js';

class SqlError extends Error {}

/** What the backends of one host have in common. */
export interface ModelDatabase {
  /** The committed INSERTs. */
  readonly table: string[];
  /** Each statement that ran on a backend which held another client's lock or uncommitted row. */
  readonly leaks: string[];
}

/** Runs up to a semicolon outside quotes. */
const STATEMENT = /(?:E'(?:[^'\\]|\\.|'')*'|'[^']*'|\$(\w*)\$.*?\$\1\$|[^;])+/gs;
const BUILT_IN_FUNCTIONS = ['pg_advisory_lock', 'pg_advisory_unlock_all'];

/**
 * As much of a PostgreSQL backend as the protocol's documentation gives for transactions, batches
 * and statement names. It works one message at a time, so a schedule can stop it anywhere.
 */
export class ModelBackend {
  readonly inbox = new Inbox();
  /** Every message that it has read, for the report of a failure. */
  readonly received: Message[] = [];
  /** The statement that took its advisory lock. */
  lock: string | undefined;
  status = 'I';
  /** It has run a client's statement. A connection that only checks a login is outside `pool.size`. */
  servedClient = false;
  /** PostgreSQL forgets a cancel request whenever it reads a message, so it hits one at most. */
  private cancelled = false;
  private skipping = false;
  private uncommitted: string[] = [];
  private readonly statements = new Map<string, string>();
  private portal: string | undefined;
  /** Its `application_name` now, as of the last commit, and as last reported. */
  private application: string;
  private committedApplication: string;
  private reportedApplication: string;

  constructor(
    private readonly database: ModelDatabase,
    private readonly reply: (bytes: Buffer) => void,
    application = '',
  ) {
    this.application = this.committedApplication = this.reportedApplication = application;
  }

  get atRest() {
    return this.status === 'I' && this.uncommitted.length === 0 && !this.skipping;
  }

  cancel() {
    this.cancelled = this.inbox.size > 0;
  }

  /** False if no whole message is waiting. */
  step() {
    const message = this.inbox.takeMessage();
    if (!message) return false;
    this.received.push(message);
    const { cancelled } = this;
    this.cancelled = false;
    if (message.type === 'S') this.skipping = false;
    if (this.skipping) return true;
    try {
      if (message.type === 'Q' || (message.type === 'P' && message.body[0] === 0))
        this.statements.delete('');
      if (cancelled && 'QPBE'.includes(message.type)) throw new SqlError('57014');
      this.handle(message);
    } catch (error) {
      if (!(error instanceof SqlError)) throw error;
      this.reply(frame('E', 'SERROR', 'VERROR', `C${error.message}`, 'Mfailed', ''));
      this.rollBack();
      if (this.status === 'T') this.status = 'E';
      this.skipping = message.type !== 'Q';
    }
    if ('QS'.includes(message.type)) {
      if (this.status === 'I') this.commit();
      this.reportApplication();
      this.reply(frame('Z', Buffer.from(this.status)));
    }
    return true;
  }

  private handle({ type, body }: Message) {
    const [first = '', second = ''] = body.toString('latin1').split('\0');
    switch (type) {
      case 'Q':
        return (first.match(STATEMENT) ?? ['']).forEach((statement) => this.run(statement.trim()));
      case 'P':
        if (this.statements.has(first)) throw new SqlError('42P05');
        if (second.startsWith('scrampool refused')) throw new SqlError('42601');
        this.statements.set(first, second);
        return this.reply(frame('1'));
      case 'B': {
        const value = body.toString('latin1', first.length + second.length + 10, body.length - 2);
        this.portal = this.statement(second).replace('$1', value);
        return this.reply(frame('2'));
      }
      case 'D':
        this.statement(first.slice(1));
        return this.reply(Buffer.concat([frame('t', int16(0)), frame('n')]));
      case 'E':
        return this.run(this.portal!);
      case 'C':
        if (first.startsWith('S')) this.statements.delete(first.slice(1));
        return this.reply(frame('3'));
    }
  }

  private statement(name: string) {
    const text = this.statements.get(name);
    if (text === undefined) throw new SqlError('26000');
    return text;
  }

  private run(text: string) {
    const sql = text.replace(/^\/\* scrampool \*\/ ?/, '');
    if (sql === '') return this.reply(frame('I'));
    let tag = sql;
    if (sql === 'COMMIT' || sql === 'ROLLBACK') {
      if (this.status === 'E') tag = 'ROLLBACK';
      if (tag === 'ROLLBACK') this.rollBack();
      this.commit();
      this.status = 'I';
    } else if (this.status === 'E') {
      throw new SqlError('25P02');
    } else if (sql.startsWith('BEGIN')) {
      tag = 'BEGIN';
      this.status = 'T';
    } else if (sql.startsWith('SET application_name')) {
      tag = 'SET';
      this.application = sql.split(' ').at(-1)!;
    } else if (sql === 'DISCARD ALL') {
      this.statements.clear();
      this.lock = undefined;
      this.application = '';
    } else {
      tag = 'SELECT 1';
      this.evaluate(sql);
    }
    this.reply(frame('C', tag));
  }

  /** Knows the workload's statements, and the proxy's by what they mention. */
  private evaluate(sql: string) {
    if (/^(SELECT 1\/0|scrampool refused)/.test(sql)) throw new SqlError('22012');
    if (/^(INSERT|SELECT (\d|pg_advisory_lock))/.test(sql)) this.noteLeak(sql);
    if (sql.startsWith('INSERT')) this.uncommitted.push(`${sql} by ${this.application}`);
    if (/^(INSERT|SELECT \d)/.test(sql)) this.row(`${sql} by ${this.application}`);
    if (sql.startsWith('SELECT pg_advisory_')) this.lock = sql.includes('_lock') ? sql : undefined;
    if (sql.includes("'pin', 'advisory_lock'") && this.lock) this.row('pin', 'advisory_lock');
    const assigned = /set_config\(E?'application_name', (?:NULL|E?'(\w*)')/.exec(sql);
    if (assigned) this.application = assigned[1] ?? '';
    if (sql.includes('synchronous_standby_names')) this.row('f');
    this.readSettings(sql);
    this.readCatalog(sql);
  }

  /** Answers the proxy's probe, which asks by name or for a list, and wants hexadecimal text. */
  private readSettings(sql: string) {
    const setting = ['application_name', this.application].map((text) =>
      Buffer.from(text).toString('hex'),
    );
    if (/^SELECT 'named'.*application_name/.test(sql)) this.row('named', ...setting);
    if (sql.includes("THEN 'listed'") && this.application) this.row('listed', ...setting, 'string');
  }

  /** The database has no code of its own, and its catalog never changes. */
  private readCatalog(sql: string) {
    const label = /SELECT '(snapshot|code|tables|attachments)',/.exec(sql)?.[1];
    if (label) this.row(label, '0:0');
    if (!sql.startsWith('SELECT oid::text, proname::text')) return;
    for (const [oid, name] of BUILT_IN_FUNCTIONS.entries()) this.row(`${oid}`, name, 'v');
  }

  private noteLeak(sql: string) {
    this.servedClient = true;
    const held = [this.lock, ...this.uncommitted];
    const foreign = held.find((each) => each && clientOf(each) !== clientOf(sql));
    if (foreign) this.database.leaks.push(`${sql} ran behind ${foreign}`);
  }

  private reportApplication() {
    if (this.application === this.reportedApplication) return;
    this.reportedApplication = this.application;
    this.reply(frame('S', 'application_name', this.application));
  }

  private row(...values: string[]) {
    const fields = values.flatMap((value) => [int32(value.length), Buffer.from(value)]);
    this.reply(frame('D', int16(values.length), ...fields));
  }

  private commit() {
    this.database.table.push(...this.uncommitted.splice(0));
    this.committedApplication = this.application;
  }

  private rollBack() {
    this.uncommitted = [];
    this.application = this.committedApplication;
  }
}
