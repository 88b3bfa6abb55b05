import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, type Message, msg, Replies, Wire } from '../support/index.js';
import type { Random } from './random.js';
import type { Check } from './findings.js';
import { NotificationCheck } from './notification-check.js';
import type { Request } from './requests.js';
import type { Testbed } from './testbed.js';

const CANCELED = '57014';
/** Past this, `multiplexing_cancel_after` or a timeout may cancel a query unasked. */
const MAY_TIME_OUT_MS = 1000;
const SETTING_COLUMNS = [1, 2];
/** ParameterStatus, a notice and a notification. */
const ASYNCHRONOUS = 'SNA';

/** One client connection, which checks every reply and keeps the ledger. */
export class CheckedConnection {
  /** Its key has been used in a cancel request. */
  cancelled = false;
  /** It leaves in the middle of its next write. */
  vanishing = false;
  open = true;
  readonly notifications: NotificationCheck;
  /** The last reply was a ReadyForQuery outside a transaction. */
  private betweenTransactions = true;

  private constructor(
    readonly wire: Wire,
    private readonly testbed: Testbed,
    private readonly random: Random,
  ) {
    this.notifications = new NotificationCheck(testbed.ledger, testbed.findings);
  }

  /** Gives the SQLSTATE of a login that fails, or '' if there was none. */
  static async connect(
    testbed: Testbed,
    random: Random,
    user: string,
    { parameters = {}, to = testbed.front as Address } = {},
  ) {
    const connection = new CheckedConnection(await Wire.open(to), testbed, random);
    const { wire } = connection;
    const logIn = async () => {
      if (testbed.options.tls && !random.oneIn(4)) await wire.startTls();
      return wire.logIn({ ...testbed.loginOf(user), parameters });
    };
    const replies = await connection.withinPatience('a login', logIn()).catch(() => undefined);
    if (replies?.status) return connection;
    connection.drop();
    return replies?.error?.C ?? '';
  }

  /** Sends them in one write. True if all succeed. If not, it is outside a transaction, or closed. */
  async ask(...requests: Request[]) {
    if (!this.open) return false;
    if (this.vanishing) return this.vanish(requests);
    const sentAt = performance.now();
    this.send(requests);
    let succeeded = true;
    let status: string | undefined;
    for (const request of requests) {
      const replies = await this.read(request);
      succeeded = this.checkReplies(request, replies, sentAt) && succeeded;
      if (!this.open) return false;
      status = replies.status;
    }
    if (succeeded) return true;
    if (status === undefined) await this.ask({ send: [msg.sync()], types: 'Z' });
    else if (status !== 'I') await this.ask({ send: [msg.query('ROLLBACK')], types: 'CZ' });
    return false;
  }

  /** Says goodbye, and checks that nothing more was on its way. */
  async terminate() {
    if (!this.open) return;
    this.wire.send(msg.terminate());
    const { types, error } = await this.read();
    if (types !== '' && error?.S !== 'FATAL') this.report('reply', `${types} came unasked`);
    this.drop();
  }

  drop() {
    this.open = false;
    this.wire.destroy();
  }

  private send(requests: readonly Request[], byteCount = Infinity) {
    let end = 0;
    for (const { send, commits } of requests) {
      for (const message of send) end += message.length;
      if (commits && end <= byteCount) this.testbed.ledger.ask(commits);
    }
    this.wire.send(Buffer.concat(requests.flatMap(({ send }) => send)).subarray(0, byteCount));
  }

  private async vanish(requests: readonly Request[]) {
    const sizes = requests.flatMap(({ send }) => send).map(({ length }) => length);
    const whole = sizes.slice(0, this.random.between(Math.max(0, sizes.length - 3), sizes.length));
    const total = whole.reduce((sum, size) => sum + size, 0);
    this.send(requests, this.random.oneIn(3) ? this.random.between(0, total) : total);
    await sleep(this.random.between(0, 10));
    this.drop();
    return false;
  }

  /** Without a request, it reads up to the close. */
  private async read(request?: Request) {
    const [last, what] = [request?.types.at(-1) ?? '', request?.types ?? 'the close'];
    const readAll = async () => {
      const { messages } = await this.wire.readUntil(last === 'Z' || !last ? last : `${last}E`);
      // An error ends a batch that waits on a Flush, but a Query's is followed by ReadyForQuery.
      if (last === 'G' && messages.at(-1)?.type === 'E') {
        messages.push(...(await this.wire.readUntil()).messages);
      }
      return messages;
    };
    const messages: Message[] = await this.withinPatience(what, readAll()).catch(() => []);
    this.checkAsynchronous(messages, request);
    return new Replies(messages.filter(({ type }) => !ASYNCHRONOUS.includes(type)));
  }

  private checkAsynchronous(messages: readonly Message[], request?: Request) {
    const { findings } = this.testbed;
    const own = `posted ${request?.rows?.[0]?.[0] ?? request?.commits?.id}`;
    let transactionMustEnd = false;
    for (const message of messages) {
      const { type } = message;
      if (type === 'A') {
        this.notifications.receive(message);
        transactionMustEnd = !this.betweenTransactions;
      } else if (type === 'N') {
        const text = message.fields.M!;
        if (text.startsWith('posted') && text !== own) {
          findings.add('reply', `a client got another's notice: ${text}`);
        }
      } else if (type !== 'S') {
        this.betweenTransactions = type === 'Z' && message.status === 'I';
        const fatal = type === 'E' && message.fields.S === 'FATAL';
        if (transactionMustEnd && !this.betweenTransactions && !fatal) {
          findings.add('stray-notification', 'a client was notified inside a transaction');
        }
        transactionMustEnd = false;
      }
    }
  }

  private checkReplies(request: Request, replies: Replies, sentAt: number) {
    const { types, error, rows, status } = replies;
    const { check = 'reply' } = request;
    const [before] = types.split('E') as [string];
    const complete = types === request.types;
    const failed = error?.S === 'ERROR';
    if (before.startsWith('1')) request.onParsed?.();
    if (!request.types.startsWith(before) || (complete && status !== this.statusAfter(request))) {
      return this.report(check, `expected ${request.types}, got ${types} ${status ?? ''}`);
    }
    for (const [at, row] of rows.entries()) {
      const expected = request.rows![at]!;
      const column = expected.findIndex((value, index) => row[index] !== value);
      request.onRow?.(row);
      if (column < 0) continue;
      const broken = SETTING_COLUMNS.includes(column) ? 'setting' : check;
      const [want, got] = [expected, row].map((values) => String(values).slice(0, 80));
      return this.report(broken, `expected the row ${want}, got ${got}`);
    }
    if (request.commits) {
      if (complete || replies.tags.includes('COMMIT'))
        this.testbed.ledger.acknowledge(request.commits);
      else if (failed) request.commits.fate = 'failed';
    }
    if (complete) this.testbed.findings.pass(check);
    if (complete) return true;
    if (failed && error.C !== request.mayFailWith) this.checkError(check, error, sentAt);
    if (failed && /^[^E]*EZ?$/.test(types) && !(this.wire.closed && !status)) return false;
    if (this.open && !this.testbed.disrupted) {
      this.report('bystander', `a client lost its connection: ${error?.M ?? types}`);
    }
    this.drop();
    return false;
  }

  private statusAfter({ types, status = 'I' }: Request) {
    return types.endsWith('Z') ? status : undefined;
  }

  private checkError(
    check: Check,
    { C: code, M: message }: Record<string, string>,
    sentAt: number,
  ) {
    if (this.testbed.listenMayFail && code === '53300' && message!.includes('LISTEN')) return;
    const slow = performance.now() - sentAt >= MAY_TIME_OUT_MS;
    if (code !== CANCELED) this.report(check, `an error that nobody earned: ${code} ${message}`);
    else if (!this.cancelled && !slow && sentAt > this.testbed.cancelsMayStrayUntil) {
      this.report('cancel', `a client that never asked for it was cancelled: ${message}`);
    }
  }

  private async withinPatience<T>(what: string, work: Promise<T>) {
    let timer: NodeJS.Timeout | undefined;
    const overdue = new Promise<never>((_, reject) => {
      timer = setTimeout(() => {
        this.report('hang', `the client with key ${this.wire.processId} still waits for ${what}`);
        reject(new Error('overdue'));
      }, this.testbed.patienceMs);
    });
    return Promise.race([work, overdue]).finally(() => clearTimeout(timer));
  }

  private report(check: Check, what: string) {
    this.testbed.findings.add(check, what);
    this.drop();
    return false;
  }
}
