/*
 * Statements that PostgreSQL answers by looking at its sessions: `pg_cancel_backend`,
 * `pg_terminate_backend`, and those that need a database to themselves. It cannot see a client of
 * ours. So before such a statement runs, the clients that it concerns are found here, and the caller's
 * own server says what the caller may do to them. The statement is then refused, or runs with the acts
 * that an `ActingOutcome` carries out once the replies show that they are due.
 */
import { toByteString, toText } from '../base/bytes.js';
import { causeOf, PgError } from '../base/errors.js';
import type { SessionRole } from '../clients/client.js';
import type { Signals } from '../clients/signals.js';
import { hostsIdOf } from '../config/resolve.js';
import type { PoolHandle } from '../pools/handle.js';
import { TransactionStatus } from '../protocol/codes.js';
import type { ServerConnection } from '../server/connection.js';
import { runInternal } from '../server/internal-queries.js';
import { actKey } from '../session/acting-outcome.js';
import type { Act, Acts, ScanResult } from '../session/scan.js';
import { clientText, dollarTag, EQUALS, serverText, type TextRow } from '../session/sql.js';
import { majorVersion } from '../session/versions.js';
import { StateFlag, type Effect } from '../sql/findings.js';
import { CANCELED } from './obstacle.js';
import type { ClientSession } from './session.js';

type Signal = Extract<Effect, { kind: 'signal' }>;
type Need = Extract<Effect, { kind: 'needs-database' }>;

/** How the relay reaches beyond its own client. */
export interface Neighbours {
  readonly signals: Pick<Signals, 'find' | 'send' | 'awaitLeaving'>;
  /** Closes the idle servers that would block a statement which needs this database to itself. */
  closeIdleServers(handle: PoolHandle, dbname: string): Promise<void>;
}

/** Each signal costs a round trip, and may cost one to every peer. */
const MAX_SIGNALS = 1000;
const CANCEL_BACKEND_OID = 2171;
const TERMINATE_BACKEND_OID = 2096;
const FORCE_SINCE = 13;
const CALLER = `pg_catalog.pg_roles caller WHERE caller.rolname ${EQUALS} CURRENT_USER`;

export function concernsOtherClients({ flags, effects }: ScanResult): boolean {
  if (flags & StateFlag.NeedsDatabase) return true;
  return (flags & StateFlag.Signal) !== 0 && effects.some(namesClient);
}

/** Whether the text is a lone SELECT that may cancel or terminate a client. */
export function onlySignals({ flags, statements, lead, effects }: ScanResult): boolean {
  if ((flags & StateFlag.Signal) === 0 || statements > 1 || lead !== 'select') return false;
  return effects.some(({ kind, nested }) => kind === 'signal' && !nested);
}

function namesClient(effect: Effect): effect is Signal {
  return effect.kind === 'signal' && typeof effect.target === 'string';
}

export class OtherClients {
  constructor(
    private readonly session: ClientSession,
    private readonly server: ServerConnection,
  ) {}

  /** Runs as a task. Throws the error that PostgreSQL would give if it saw the clients. */
  async prepareFor(scan: ScanResult): Promise<Acts | undefined> {
    if (scan.effects.filter(namesClient).length > MAX_SIGNALS)
      throw new PgError(
        '54000',
        `one query can signal at most ${MAX_SIGNALS} clients of scrampool`,
      );
    const acts = new Map<string, Act>();
    for (const effect of scan.effects) {
      if (this.givenUp) break;
      let act: Act | undefined;
      if (effect.kind === 'needs-database') act = await this.clearDatabase(effect, scan);
      else if (namesClient(effect)) act = await this.clearSignal(effect, scan);
      if (act) acts.set(actKey(effect), logFailure(act, this.session));
    }
    return acts.size > 0 ? acts : undefined;
  }

  private get neighbours(): Neighbours {
    return this.session.client.services;
  }

  private get givenUp(): boolean {
    const { client } = this.session;
    return client.lease.cancelWanted || client.ended;
  }

  private async clearSignal(signal: Signal, { statements }: ScanResult): Promise<Act | undefined> {
    const { client, handle } = this.session;
    const { terminates } = signal;
    const processId = Number(signal.target);
    // The statements ahead of it may change the role, end a failed transaction, or commit.
    const isLater = signal.statement > 0 && !signal.nested;
    if (this.server.replies.failed && !isLater) return undefined;
    const target = await this.neighbours.signals.find(handle.pool.resolved, processId);
    if (!target || this.givenUp) return undefined;
    const oid = terminates ? TERMINATE_BACKEND_OID : CANCEL_BACKEND_OID;
    const rights = [
      `pg_catalog.has_function_privilege(${oid}::pg_catalog.oid, 'EXECUTE')`,
      maySignalSql([target.role]),
    ];
    const run = (): Promise<unknown> => target.signal(terminates ? 'terminate' : 'cancel');
    if (isLater) return { run, guard: guardSql(rights, signalDenied(terminates)) };
    const [mayCall, maySignal] = await this.ask(`SELECT ${rights.join(', ')} FROM ${CALLER}`);
    // The server refuses a call without EXECUTE itself, and one in a body may never be made.
    if (!mayCall || (!maySignal && signal.nested)) return undefined;
    if (!maySignal) throw signalDenied(terminates);
    if (processId !== client.processId || statements > 1 || signal.column === undefined)
      return { run };
    // A signal to oneself would arrive after the statement had succeeded.
    if (terminates) void run();
    throw CANCELED;
  }

  private async clearDatabase(need: Need, scan: ScanResult): Promise<Act | undefined> {
    const { client, handle } = this.session;
    const { signals } = this.neighbours;
    const dbname = toText(need.name);
    const selection = {
      hostsId: hostsIdOf(handle.pool.resolved),
      dbname,
      except: client.processId,
    };
    const roles = await signals.send(selection, 'find');
    if (roles.length > 0) {
      if (this.givenUp || (await this.failsEarlier(need, scan))) return undefined;
      if (need.use === 'force-drop') {
        const [maySignal] = await this.ask(`SELECT ${maySignalSql(roles)} FROM ${CALLER}`);
        if (!maySignal) throw signalDenied(true);
      } else {
        const stayed = await signals.awaitLeaving(selection, () => this.givenUp);
        if (this.givenUp) return undefined;
        if (stayed > 0) throw inUse(need, stayed);
      }
    }
    await this.neighbours.closeIdleServers(handle, dbname);
    // Also without FORCE: a client may log in between this look and the drop.
    const drops = need.use === 'drop' || need.use === 'force-drop';
    return drops && !need.nested ? { run: () => signals.send(selection, 'terminate') } : undefined;
  }

  /** Whether PostgreSQL is sure to refuse the statement before it looks for sessions. */
  private async failsEarlier(
    { use, name, newName, nested }: Need,
    { statements }: ScanResult,
  ): Promise<boolean> {
    const { replies, mayLeaveBlock, parameters } = this.server;
    // Only a renaming can run among other statements, and those may change the role or the names.
    if (nested || statements > 1) return use !== 'rename';
    if (use !== 'rename' && replies.status !== TransactionStatus.Idle && !mayLeaveBlock)
      return true;
    if (use === 'force-drop' && majorVersion(parameters) < FORCE_SINCE) return true;
    const named = (text: string): string =>
      `datname ${EQUALS} ${clientText(text)}::pg_catalog.name`;
    const [exists, owns, mayCreate, isTemplate, isCurrent, nameTaken] = await this.ask(
      "SELECT true, pg_catalog.pg_has_role(datdba, 'USAGE'), caller.rolsuper OR caller.rolcreatedb, " +
        `datistemplate, datname ${EQUALS} pg_catalog.current_database(), ` +
        `EXISTS (SELECT FROM pg_catalog.pg_database WHERE ${named(newName ?? '')}) ` +
        `FROM pg_catalog.pg_database, ${CALLER} AND ${named(name)}`,
    );
    if (!exists || nameTaken) return true;
    if (use === 'template') return !mayCreate || !(owns || isTemplate);
    if (!owns || isCurrent) return true;
    return use === 'rename' ? !mayCreate : use !== 'move' && isTemplate === true;
  }

  /** The booleans of the first row. */
  private async ask(sql: string): Promise<boolean[]> {
    const { server } = this;
    // DROP DATABASE cannot follow another statement in its batch, ours included. A batch that has
    // bound nothing has nothing that a Sync of ours could commit.
    if (server.boundInBatch !== server.replies.batch) server.replies.closeBatch();
    const row: TextRow = (await runInternal(server, sql))[0] ?? [];
    return row.map((value) => value === 't');
  }
}

/** PostgreSQL's rule, for all of these roles. One that has been dropped is like any stranger. */
function maySignalSql(roles: readonly SessionRole[]): string {
  const rows = roles.map(
    ({ name, oid }) =>
      `(${oid ?? 'NULL'}::pg_catalog.oid, ${serverText(toByteString(name))}::pg_catalog.name)`,
  );
  return (
    `caller.rolsuper OR NOT EXISTS (SELECT FROM (VALUES ${[...new Set(rows)].join(', ')}) target (id, name) ` +
    `LEFT JOIN pg_catalog.pg_roles r ON COALESCE(r.oid ${EQUALS} target.id, r.rolname ${EQUALS} target.name) ` +
    "WHERE r.rolsuper OR (pg_catalog.pg_has_role(r.oid, 'USAGE') OR " +
    "pg_catalog.pg_has_role('pg_signal_backend', 'USAGE')) IS NOT TRUE)"
  );
}

/** Raises the refusal unless the caller has all of these rights. */
function guardSql(rights: readonly string[], { code, message }: PgError): string {
  const granted = `SELECT ${rights.map((right) => `(${right})`).join(' AND ')} FROM ${CALLER}`;
  const body = `BEGIN IF (${granted}) IS NOT TRUE THEN RAISE SQLSTATE '${code}' USING MESSAGE = '${message}'; END IF; END`;
  const tag = dollarTag('guard', body);
  return `DO ${tag}${body}${tag}`;
}

function logFailure(act: Act, { client }: ClientSession): Act {
  const run = (): Promise<unknown> =>
    act
      .run()
      .catch((error: unknown) =>
        client.log.warn({ reason: causeOf(error) }, 'could not signal a client'),
      );
  return { ...act, run };
}

function signalDenied(terminates: boolean): PgError {
  return new PgError(
    '42501',
    `permission denied to ${terminates ? 'terminate process' : 'cancel query'}`,
    {
      detail:
        "It takes the privileges of the session's role or of pg_signal_backend, and a superuser's session takes a superuser.",
    },
  );
}

function inUse({ use, name }: Need, sessions: number): PgError {
  const subject = use === 'template' ? 'source database' : 'database';
  return new PgError('55006', `${subject} "${toText(name)}" is being accessed by other users`, {
    detail: `There ${sessions === 1 ? 'is 1 other session' : `are ${sessions} other sessions`} using the database.`,
  });
}
