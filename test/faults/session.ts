import { type Address, msg } from '../support/index.js';
import type { Random } from './random.js';
import { CHANNELS, type Transfer } from './ledger.js';
import { CheckedConnection } from './connection.js';
import { changeChannels, notifyItself } from './listening.js';
import { holdPins, inspect } from './pins.js';
import { extended, inBlock, newNumber, query, type Request, WHO } from './requests.js';
import {
  LISTENING_USERS,
  MEMBER_ROLES,
  READING_USER,
  SESSION_USER,
  type Testbed,
} from './testbed.js';
import { SequenceCheck } from './sequences.js';

type Work = () => Promise<unknown>;
type Sides = 'debit' | 'credit' | 'both';
type Protocol = 'simple' | 'unnamed' | 'prepared';

const PROTOCOLS: readonly Protocol[] = ['simple', 'unnamed', 'prepared'];
/** Only clients whose settings are equal can share a server, so many have this one. */
const COMMON_TENANT = 'common';

/** One session of a client that makes transfers, and knows what its own state must be. */
export class Session {
  readonly inSessionMode: boolean;
  private role: string;
  private prepared = false;
  private backendPid: string | undefined;
  private readPrepared = false;
  private readonly listens: boolean;
  private readonly sequences = new SequenceCheck(this);
  /** All call their statement `post`. Some have the same text under that name, and some do not. */
  private readonly mark: string;

  private constructor(
    readonly connection: CheckedConnection,
    private readonly testbed: Testbed,
    readonly random: Random,
    private readonly user: string,
    private tenant: string,
    private applicationName: string,
  ) {
    this.role = user;
    this.inSessionMode = user === SESSION_USER;
    this.listens = LISTENING_USERS.includes(user) && !random.oneIn(3);
    this.mark = `mark${random.between(1, 4)}`;
  }

  /** Like `CheckedConnection.connect`, it gives a SQLSTATE when the login fails. */
  static async connect(
    testbed: Testbed,
    random: Random,
    user: string,
    to: Address = testbed.front,
  ) {
    const tenant = random.pick(['', COMMON_TENANT, COMMON_TENANT, `tenant${newNumber()}`]);
    return Session.logIn(testbed, random, user, tenant, to);
  }

  static connectReader(testbed: Testbed, random: Random) {
    return Session.logIn(testbed, random, READING_USER, COMMON_TENANT, testbed.front);
  }

  private static async logIn(
    testbed: Testbed,
    random: Random,
    user: string,
    tenant: string,
    to: Address,
  ) {
    const name = tenant === COMMON_TENANT ? '' : tenant;
    const parameters = {
      ...(tenant && { options: `-c app.tenant=${tenant}` }),
      ...(name && { application_name: name }),
    };
    const connection = await CheckedConnection.connect(testbed, random, user, { parameters, to });
    return typeof connection === 'string'
      ? connection
      : new Session(connection, testbed, random, user, tenant, name);
  }

  async work() {
    const { connection, random } = this;
    const often = [this.transact];
    const sometimes: Work[] = [this.pipeline, this.slowTransfer, this.copy, this.read];
    const rarely: Work[] = [
      this.readMuch,
      () => holdPins(this),
      () => inspect(this),
      () => this.sequences.use(),
      this.changeTenant,
      this.enterTenant,
      this.changeRole,
      this.rename,
    ];
    const special: Work[] = [];
    if (this.listens)
      special.push(
        () => changeChannels(this),
        () => notifyItself(this),
      );
    if (this.inSessionMode) special.push(this.checkBackend, this.enterTenant);
    const choices = random.pick([often, often, often, often, sometimes, rarely, special]);
    await random.pick<Work>(choices.length > 0 ? choices : often).call(this);
    const told = connection.wire.parameters.application_name;
    if (!connection.open || told === this.applicationName) return;
    this.testbed.findings.add('setting', `"${this.applicationName}" was told that it is "${told}"`);
  }

  /** One transfer, in any of the usual ways. */
  transact() {
    const ways = [this.transfer, this.transfer, this.transaction, this.batch];
    return this.random.pick<Work>(ways).call(this);
  }

  async leave() {
    await notifyItself(this);
    await this.connection.terminate();
  }

  /** A harmless read, which may share a server. */
  read() {
    const number = newNumber();
    const text = (value: string) => `SELECT ${value}::int, ${WHO}, rate FROM rates`;
    const rows = [this.row(number, '1')];
    const protocol = this.random.pick(PROTOCOLS);
    if (protocol !== 'prepared') {
      const send = protocol === 'simple' ? query : extended;
      return this.connection.ask({ ...send(text(`${number}`), 'TDCZ'), rows });
    }
    const run = [msg.bind('read', [`${number}`]), msg.execute(), msg.sync()];
    if (this.readPrepared) return this.connection.ask({ send: run, types: '2DCZ', rows });
    const onParsed = () => void (this.readPrepared = true);
    const send = [msg.parse(text('$1'), 'read'), ...run];
    return this.connection.ask({ send, types: '12DCZ', rows, onParsed });
  }

  /** A lone SELECT that writes, and so must never share a server or be sent again. */
  transfer() {
    return this.connection.ask(this.alone(this.random.pick(PROTOCOLS)));
  }

  /** Holds a server until `commit`. */
  async begin() {
    return (await this.connection.ask(inBlock(query('BEGIN')))) && this;
  }

  commit(commits?: Transfer) {
    return this.connection.ask({ ...query('COMMIT'), commits });
  }

  /** Asks for one value. Without `expected`, any will do. */
  select(expression: string, expected?: string): Request {
    const number = newNumber();
    const sql = `SELECT ${number}, ${WHO}, ${expression}`;
    const request = this.random.pick([query, extended])(sql, 'TDCZ');
    return { ...request, rows: [this.row(number, expected)] };
  }

  row(number: number, last?: string) {
    return [String(number), this.role, this.tenant, ...(last === undefined ? [] : [last])];
  }

  open(style: string, channel = this.random.pick(CHANNELS)) {
    return this.testbed.ledger.open({ role: this.role, tenant: this.tenant, style, channel });
  }

  private pipeline() {
    const protocols: Protocol[] = this.prepared ? [...PROTOCOLS] : ['simple', 'unnamed'];
    const length = this.random.between(2, 5);
    return this.connection.ask(
      ...Array.from({ length }, () => this.alone(this.random.pick(protocols))),
    );
  }

  /** Runs for long enough to be hit. */
  private slowTransfer() {
    const commits = this.open('slow');
    const sql = `SELECT post(${commits.id}, 'both'), ${WHO}, pg_sleep(0.02)`;
    return this.connection.ask({
      ...query(sql, 'TDCZ'),
      rows: [this.row(commits.id, '')],
      commits,
    });
  }

  private async transaction() {
    const { connection, random } = this;
    const before = this.tenant;
    if (!(await this.begin())) return;
    const setsTenant = random.oneIn(10);
    if (setsTenant) this.tenant = `tenant${newNumber()}`;
    const transfer = this.open('transaction');
    const half = (side: Sides) =>
      connection.ask(inBlock(this.post(transfer, side, random.pick(PROTOCOLS))));
    const posted =
      (!setsTenant ||
        (await connection.ask(
          inBlock(
            random.pick([query(`SET app.tenant = '${this.tenant}'`), this.entry(this.tenant)]),
          ),
        ))) &&
      (await half('debit')) &&
      (await half('credit'));
    if (posted && random.oneIn(5)) await connection.ask(query('ROLLBACK'));
    else if (posted && (await this.commit(transfer))) return;
    this.tenant = before;
  }

  /** An implicit transaction, which nothing but the client's own Sync may commit. */
  private async batch() {
    const transfer = this.open('batch');
    for (const side of ['debit', 'credit'] as const) {
      const request = this.post(transfer, side, this.random.pick(['unnamed', 'prepared']));
      const send = request.send.with(-1, msg.flush());
      if (!(await this.connection.ask({ ...request, send, types: request.types.slice(0, -1) })))
        return;
    }
    await this.connection.ask({ send: [msg.sync()], types: 'Z', commits: transfer });
  }

  private async copy() {
    const commits = this.open('copy');
    if (!(await this.connection.ask(query('COPY entries (transfer, side) FROM STDIN', 'G'))))
      return;
    const data = ['debit', 'credit'].map((side) => msg.copyData(`${commits.id}\t${side}\n`));
    await this.connection.ask({ send: [...data, msg.copyDone()], types: 'CZ', commits });
  }

  private async changeTenant() {
    const tenant = this.random.oneIn(2) ? COMMON_TENANT : `tenant${newNumber()}`;
    const sql = "SELECT FROM set_config('app.tenant', $1, false)";
    const bound = [msg.parse(sql), msg.bind('', [tenant]), msg.execute(), msg.sync()];
    const request = this.random.pick([
      query(`SET app.tenant = '${tenant}'`),
      { send: bound, types: '12DCZ', rows: [[]] },
    ]);
    if (await this.connection.ask(request)) this.tenant = tenant;
  }

  private async changeRole() {
    const role = this.random.pick([undefined, undefined, ...MEMBER_ROLES]);
    const sql = role ? `SET ROLE ${role}` : 'RESET ROLE';
    if (await this.connection.ask(query(sql))) this.role = role ?? this.user;
  }

  private async rename() {
    const name = `session${newNumber()}`;
    if (await this.connection.ask(query(`SET application_name = ${name}`)))
      this.applicationName = name;
  }

  private async enterTenant() {
    const tenant = `tenant${newNumber()}`;
    if (await this.connection.ask(this.entry(tenant))) this.tenant = tenant;
  }

  /** Has a function set the tenant: one that is called, or one that a trigger's dynamic SQL calls. */
  private entry(tenant: string): Request {
    const send = this.random.pick([query, extended]);
    if (this.random.oneIn(3)) return send(`INSERT INTO badges VALUES ('${tenant}')`);
    return { ...send(`SELECT FROM enter('${tenant}')`, 'TDCZ'), rows: [[]] };
  }

  private checkBackend() {
    return this.connection.ask({
      ...this.select('pg_backend_pid()', this.backendPid),
      check: 'session',
      onRow: (row) => (this.backendPid = row.at(-1)!),
    });
  }

  private readMuch() {
    const [word, times] = [`${newNumber()},`, this.random.between(1, 30_000)];
    return this.connection.ask(this.select(`repeat('${word}', ${times})`, word.repeat(times)));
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
}
