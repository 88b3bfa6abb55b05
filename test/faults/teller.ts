import { type Address, msg } from '../support/index.js';
import type { Dice } from './dice.js';
import type { Transfer } from './ledger.js';
import { Line, type Request } from './line.js';
import { MEMBER_ROLES, type Stage } from './stage.js';

type Sides = 'debit' | 'credit' | 'both';
type Protocol = 'simple' | 'unnamed' | 'prepared';

const PROTOCOLS: readonly Protocol[] = ['simple', 'unnamed', 'prepared'];
const WHO = "current_user, coalesce(current_setting('app.tenant', true), '')";
/** Only clients whose settings are equal are multiplexed, so there most keep this one. */
const COMMON_TENANT = 'common';

let lastNumber = 0;

const query = (sql: string, types = 'CZ'): Request => ({ send: [msg.query(sql)], types });
const BEGIN: Request = { ...query('BEGIN'), status: 'T' };

/** One session of a client that makes transfers, and knows what its own state must be. */
export class Teller {
  private role: string;
  private prepared = false;
  private readonly conforms: boolean;
  /** All call their statement `post`. Some have the same text under that name, and some do not. */
  private readonly mark: string;

  private constructor(
    readonly line: Line,
    private readonly stage: Stage,
    private readonly dice: Dice,
    private readonly user: string,
    private tenant: string,
  ) {
    this.role = user;
    this.conforms = stage.options.multiplexing && tenant === COMMON_TENANT;
    this.mark = `mark${dice.between(1, 4)}`;
  }

  /** Like `Line.dial`, it gives a SQLSTATE when the login fails. */
  static async arrive(stage: Stage, dice: Dice, user: string, to: Address = stage.front) {
    const own = dice.pick(['', COMMON_TENANT, `tenant${++lastNumber}`, `tenant${++lastNumber}`]);
    const tenant = stage.options.multiplexing && !dice.oneIn(3) ? COMMON_TENANT : own;
    const parameters = tenant ? { options: `-c app.tenant=${tenant}` } : {};
    const line = await Line.dial(stage, dice, user, { parameters, to });
    return typeof line === 'string' ? line : new Teller(line, stage, dice, user, tenant);
  }

  work() {
    const [often, sometimes, rarely] = [
      [this.transfer, this.transfer, this.transaction, this.batch],
      [this.pipeline, this.slowTransfer, this.copy],
      [this.lock, this.readMuch, ...(this.conforms ? [] : [this.changeTenant, this.changeRole])],
    ];
    const choices = this.dice.pick([often, often, often, often, sometimes, rarely]);
    return this.dice.pick<() => Promise<unknown>>(choices).call(this);
  }

  /** A lone SELECT that writes, which is what multiplexing takes. */
  transfer() {
    return this.line.ask(this.alone(this.dice.pick(PROTOCOLS)));
  }

  /** Holds a server until `commit`. */
  async begin() {
    return (await this.line.ask(BEGIN)) && this;
  }

  commit(commits?: Transfer) {
    return this.line.ask({ ...query('COMMIT'), commits });
  }

  private pipeline() {
    const protocols: Protocol[] = this.prepared ? [...PROTOCOLS] : ['simple', 'unnamed'];
    const length = this.dice.between(2, 5);
    return this.line.ask(...Array.from({ length }, () => this.alone(this.dice.pick(protocols))));
  }

  /** Runs for long enough to be hit. */
  private slowTransfer() {
    const commits = this.open('slow');
    const sql = `SELECT post(${commits.id}, 'both'), ${WHO}, pg_sleep(0.02)`;
    return this.line.ask({ ...query(sql, 'TDCZ'), rows: [this.row(commits.id, '')], commits });
  }

  private async transaction() {
    const { line, dice } = this;
    const before = this.tenant;
    if (!(await this.begin())) return;
    const setsTenant = !this.conforms && dice.oneIn(10);
    if (setsTenant) this.tenant = `tenant${++lastNumber}`;
    const transfer = this.open('transaction');
    const half = (side: Sides) =>
      line.ask({ ...this.post(transfer, side, dice.pick(PROTOCOLS)), status: 'T' });
    const posted =
      (!setsTenant ||
        (await line.ask({ ...query(`SET app.tenant = '${this.tenant}'`), status: 'T' }))) &&
      (await half('debit')) &&
      (await half('credit'));
    if (posted && dice.oneIn(5)) await line.ask(query('ROLLBACK'));
    else if (posted && (await this.commit(transfer))) return;
    this.tenant = before;
  }

  /** An implicit transaction, which nothing but the client's own Sync may commit. */
  private async batch() {
    const transfer = this.open('batch');
    for (const side of ['debit', 'credit'] as const) {
      const request = this.post(transfer, side, this.dice.pick(['unnamed', 'prepared']));
      const send = request.send.with(-1, msg.flush());
      if (!(await this.line.ask({ ...request, send, types: request.types.slice(0, -1) }))) return;
    }
    await this.line.ask({ send: [msg.sync()], types: 'Z', commits: transfer });
  }

  private async copy() {
    const commits = this.open('copy');
    if (!(await this.line.ask(query('COPY entries (transfer, side) FROM STDIN', 'G')))) return;
    const data = ['debit', 'credit'].map((side) => msg.copyData(`${commits.id}\t${side}\n`));
    await this.line.ask({ send: [...data, msg.copyDone()], types: 'CZ', commits });
  }

  private async changeTenant() {
    const tenant = this.dice.oneIn(2) ? COMMON_TENANT : `tenant${++lastNumber}`;
    const sql = "SELECT FROM set_config('app.tenant', $1, false)";
    const bound = [msg.parse(sql), msg.bind('', [tenant]), msg.execute(), msg.sync()];
    const request = this.dice.pick([
      query(`SET app.tenant = '${tenant}'`),
      { send: bound, types: '12DCZ', rows: [[]] },
    ]);
    if (await this.line.ask(request)) this.tenant = tenant;
  }

  private async changeRole() {
    const role = this.dice.pick([undefined, undefined, ...MEMBER_ROLES]);
    const sql = role ? `SET ROLE ${role}` : 'RESET ROLE';
    if (await this.line.ask(query(sql))) this.role = role ?? this.user;
  }

  /** Pins the client. The lock must still be its own after a transfer. */
  private async lock() {
    const key = ++lastNumber;
    const call = (name: string, result: string) => ({
      ...query(`SELECT ${key}, ${WHO}, ${name}(${key})`, 'TDCZ'),
      rows: [this.row(key, result)],
    });
    const locked = await this.line.ask(call('pg_advisory_lock', ''));
    if (locked) await this.transfer();
    // After a cancel it may or may not hold the lock, so it leaves that to the proxy.
    if (!locked || !(await this.line.ask(call('pg_advisory_unlock', 't'))))
      await this.line.hangUp();
  }

  private readMuch() {
    const [number, times] = [++lastNumber, this.dice.between(1, 30_000)];
    const sql = `SELECT ${number}, ${WHO}, repeat('${number},', ${times})`;
    const rows = [this.row(number, `${number},`.repeat(times))];
    return this.line.ask({ ...query(sql, 'TDCZ'), rows });
  }

  private alone(protocol: Protocol): Request {
    const commits = this.open(protocol);
    return { ...this.post(commits, 'both', protocol), commits };
  }

  private post({ id }: Transfer, sides: Sides, protocol: Protocol): Request {
    const rows = [this.row(id, this.mark)];
    const text = (values: string) => `SELECT post(${values}), ${WHO}, '${this.mark}'`;
    if (protocol === 'simple') return { ...query(text(`${id}, '${sides}'`), 'TDCZ'), rows };
    const name = protocol === 'prepared' ? 'post' : '';
    const run = [msg.bind(name, [String(id), sides]), msg.execute(), msg.sync()];
    if (name && this.prepared) return { send: run, types: '2DCZ', rows };
    const onParsed = () => void (this.prepared ||= name !== '');
    return { send: [msg.parse(text('$1, $2'), name), ...run], types: '12DCZ', rows, onParsed };
  }

  private row(number: number, last: string) {
    return [String(number), this.role, this.tenant, last];
  }

  private open(style: string) {
    return this.stage.ledger.open({ role: this.role, tenant: this.tenant, style });
  }
}
