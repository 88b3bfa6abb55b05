/*
 * Keeps what a backend never forgets (`session/backend-marks.ts`) as it would be on a connection of
 * the client's own.
 *
 * A mark of the client's that its server lacks is replayed when the lease begins. A mark of another
 * client's cannot be removed, so where it would show, the client takes another server or a new one.
 * A library always shows. A name shows only to a statement that reads it unset, so clients that set
 * `app.tenant` before they read it share any server. A transaction can change servers for as long
 * as it has run nothing but BEGIN and SET LOCAL.
 *
 * What a block will read after its first statement is not known, nor what unreadable code reads. A
 * pool therefore sends a few of those to unmarked servers as a precaution, and many more each time
 * that such a late read does happen.
 */
import { randomInt } from 'node:crypto';
import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import type { ServerConnection } from '../server/connection.js';
import { replaceSettings, runInternal, runPlainly } from '../server/internal-queries.js';
import {
  definitionSql,
  isReservedByPlpgsql,
  loadSql,
  PLPGSQL,
  presenceSql,
  TEMP_BUFFERS,
} from '../session/backend-marks.js';
import { isLocalSet, type Progress } from '../session/progress.js';
import type { ScanResult } from '../session/scan.js';
import type { Settings } from '../session/settings.js';
import { MAX_SETTINGS, ReplyFlag } from '../session/changes.js';
import { isCustom, StateFlag, type Effect } from '../sql/findings.js';
import type { ClientSession } from './session.js';

/** A client that loads more is pinned. */
const MAX_LIBRARIES = 32;
const FIRST_PRECAUTIONS = 4;
const PRECAUTIONS_AFTER_LATE_READ = 1000;

const MAY_DEMAND = StateFlag.CustomSetting | StateFlag.Setting | StateFlag.Opaque;
const RUNS_UNSEEN = StateFlag.Opaque | StateFlag.Untraceable | StateFlag.StatefulFunction;
/** With these a library refuses a value that was accepted while its name was only a placeholder. */
const REFUSED_BY_LIBRARY = /^(42602|42704|42501|22023)$/;

/** What a pool has learnt of how its application uses custom settings. */
export class MarkHabits {
  /** The names for which a server has been turned down. */
  readonly contested = new Set<ByteString>();
  /** The contested names that a new server has too: `ALTER DATABASE d SET app.tenant = ''`. */
  preset: ReadonlySet<ByteString> = new Set();
  precautions = FIRST_PRECAUTIONS;

  contest(name: ByteString): void {
    if (this.contested.size < MAX_SETTINGS) this.contested.add(name);
  }

  notePreset(names: readonly ByteString[]): void {
    this.preset = new Set(names);
  }

  notePrecaution(): void {
    if (this.precautions > 0) this.precautions--;
  }

  noteLateRead(): void {
    this.precautions = PRECAUTIONS_AFTER_LATE_READ;
  }
}

/** The marks that a statement needs absent. */
interface Demand {
  readonly absent: ByteString[];
  /** The statement may read any custom setting, except those that it sets. */
  readsAny: boolean;
  readonly sets: Set<ByteString>;
  /** `readsAny` holds only as a precaution, which has not been counted yet. */
  precaution: boolean;
  /** Only a server that has run nothing will do. */
  unused: boolean;
}

function noDemand(): Demand {
  return { absent: [], readsAny: false, sets: new Set(), precaution: false, unused: false };
}

/** A name or library that this transaction may have added to the client's. */
interface Pending {
  /** Only code that may never have got there names it. */
  readonly nested: boolean;
  readonly serverHad: boolean;
}

export class ClientMarks {
  /** The server may have a name that a later statement of this lease needs absent. */
  private watchful = false;
  private names: Set<ByteString> | undefined;
  private libraries: Set<ByteString> | undefined;
  private pendingNames: Map<ByteString, Pending> | undefined;
  private pendingLibraries: Map<ByteString, Pending> | undefined;
  /** The id of the server that has its seed, or 0. */
  private seededServer = 0;
  /** What the first statement demands of the server that the client is about to get. */
  private demand: Demand | undefined;
  /** The first statement of this lease may have been a BEGIN. */
  private mayHaveBegun = false;
  /** This transaction has set a name that could not be read: `set_config('app.' || key, ...)`. */
  private setComputedName = false;
  private failedUnseen = false;

  constructor(
    private readonly session: ClientSession,
    private readonly habits: MarkHabits,
  ) {}

  /** The client has something that its next server must be given. */
  get any(): boolean {
    return this.names !== undefined || this.libraries !== undefined || this.seededServer !== 0;
  }

  /** The id of the server to go back to, if no other client has needed it. */
  get home(): number {
    return this.seededServer;
  }

  /** A library or seed would act on the reads of other clients. */
  get mayShareServer(): boolean {
    return this.libraries === undefined && this.seededServer === 0;
  }

  /** Takes the statement for which a server is about to be chosen. */
  aimAt(first: ScanResult): void {
    this.demand = this.demandOf(first);
    // `BEGIN; SELECT 1` in one Query, like any statement in session mode, settles on its server.
    if (!this.session.transactionPooled || (first.statements > 1 && first.lead === 'utility'))
      this.demand = this.withPrecaution(this.demand);
  }

  accepts(server: ServerConnection): boolean {
    if (!server.marks.any && !this.demand) return true;
    const { libraries, names, leases } = server.marks;
    if (libraries.size > 0) {
      for (const library of libraries.keys()) if (!this.libraries?.has(library)) return false;
    }
    if (names.has(TEMP_BUFFERS)) {
      const buffers = this.session.state.settings.get(TEMP_BUFFERS);
      if (buffers !== undefined && buffers !== server.settings.get(TEMP_BUFFERS)) return false;
    }
    const { demand } = this;
    if (!demand || demand.unused) return !demand || leases === 0;
    return !this.noteConflict(server, demand);
  }

  /** Keeps the clients that have a mark on the servers that have it, and the others off them. */
  prefers(server: ServerConnection): boolean {
    if (!server.marks.any && this.session.attention === 0 && this.habits.contested.size === 0)
      return true;
    const { names, libraries, seededBy } = server.marks;
    if (seededBy !== 0 || libraries.size !== (this.libraries?.size ?? 0)) return false;
    const { contested } = this.habits;
    if (contested.size === 0) return true;
    for (const name of contested)
      if (isCustom(name) && names.has(name) !== this.has(name)) return false;
    return true;
  }

  /** A lease begins. Returns whether `confirm` or `replay` has work to do. */
  arriveAt(server: ServerConnection): boolean {
    const { marks } = server;
    if (marks.seededBy !== this.session.client.id || server.id !== this.seededServer)
      this.seededServer = 0;
    this.mayHaveBegun = false;
    // A block that has moved sets these again.
    for (const [name, { nested }] of this.pendingNames ?? NO_PENDING) {
      this.pendingNames!.set(name, { nested, serverHad: marks.names.has(name) });
      marks.notePossible(name);
    }
    this.watchful = marks.names.size > 0 && this.needsPrecaution(server);
    const hasWork =
      (marks.seededBy !== 0 && this.seededServer === 0) ||
      (this.names !== undefined && this.missingNames(server).length > 0) ||
      (this.libraries !== undefined && this.missing(this.libraries, marks.libraries).length > 0) ||
      this.toAskOf(server).length > 0;
    if (!hasWork) this.demand = undefined;
    return hasWork;
  }

  /** Asks the server for the names that are in doubt. False if it turns out not to suit. */
  async confirm(server: ServerConnection): Promise<boolean> {
    const { marks } = server;
    const asked = this.toAskOf(server);
    const present = await askFor(server, asked);
    if (marks.leases === 1 && asked.length > 0) this.notePreset(server, present);
    for (const name of asked) marks.noteAnswer(name, present.includes(name));
    if (marks.leases > 1 && !this.accepts(server)) return false;
    this.demand = undefined;
    return true;
  }

  /** Gives the server the client's marks, and a new seed. Runs before its settings are restored. */
  async replay(server: ServerConnection): Promise<void> {
    const { marks } = server;
    const libraries = this.missing(this.libraries, marks.libraries);
    const names = this.missingNames(server);
    const reseeds = marks.seededBy !== 0 && this.seededServer === 0;
    const statements = libraries.map((library) => loadSql(library)!);
    if (names.length > 0) statements.push(definitionSql(names));
    if (reseeds) statements.push(reseedingSql());
    if (statements.length === 0) return;
    for (const library of libraries) marks.noteLibrary(library, false);
    for (const name of names) marks.notePossible(name);
    // The last client's role may lack the right to LOAD, and its timeout may be too short.
    const { reset_query } = this.session.config;
    await replaceSettings(server, server.baseSettings, reset_query, statements.join('; '));
    for (const library of libraries) marks.noteLibrary(library, true);
    for (const name of names) marks.noteAnswer(name, true);
    if (reseeds) marks.noteSeed(0);
  }

  /**
   * Takes an error from setting a server up. If a library that another client's code has loaded may
   * be the cause, asks for an unused server and returns true.
   */
  blamesLibrary(server: ServerConnection, error: unknown): boolean {
    if (server.closed || server.marks.leases === 1) return false;
    if (!(error instanceof PgError) || !REFUSED_BY_LIBRARY.test(error.code)) return false;
    if (!this.names && ![...this.session.state.settings.values.keys()].some(isCustom)) return false;
    this.demand = { ...noDemand(), unused: true };
    return true;
  }

  /** Whether a read may run on this server as it is, with no lease of its own. */
  suits(server: ServerConnection, scan: ScanResult): boolean {
    if (server.marks.seededBy !== 0) return false;
    if (scan.flags === 0) return true;
    for (const effect of scan.effects) {
      if (effect.kind !== 'read-setting') continue;
      if (typeof effect.name !== 'string') return false;
      if (this.has(effect.name) && server.marks.names.get(effect.name) !== true) return false;
    }
    const demand = this.demandOf(scan);
    return !demand || !this.objects(server, demand);
  }

  /** Whether the statement has to change servers, or wait until that can be told. Changes nothing. */
  obstacle(server: ServerConnection, scan: ScanResult): 'drain' | 'move' | undefined {
    const { progress, movable } = this.session;
    const demand = this.demandOf(scan);
    const isWatched = this.watches(scan);
    if (!demand && !isWatched) return undefined;
    if (server.replies.empty) {
      const wanted = movable ? this.demandToMove(scan) : undefined;
      return wanted && this.objects(server, wanted) ? 'move' : undefined;
    }
    if (isWatched || !demand) return 'drain';
    // In a pipeline, the transaction that has run may have ended.
    const mayMove = progress.ranStatement
      ? this.conflict(server, demand) !== undefined
      : this.objects(server, demand);
    return mayMove ? 'drain' : undefined;
  }

  /** The statement is leaving this server. The next one will suit it. */
  noteMove(server: ServerConnection, scan: ScanResult): void {
    this.demand = this.demandToMove(scan);
    if (this.demand) this.noteConflict(server, this.demand);
  }

  /** The statement is being sent to this server. */
  noteSent(server: ServerConnection, scan: ScanResult): void {
    const { progress, movable } = this.session;
    if (this.watches(scan)) this.watchful = !progress.begun && movable;
    else if (this.watchful && this.mayHaveBegun) this.watchful = isLocalSet(scan);
    else if (this.watchful) this.watchful = this.mayHaveBegun = scan.lead === 'utility';
    const demand = this.demandOf(scan);
    if (demand && (progress.ranStatement || (!movable && this.objects(server, demand))))
      this.noteLateRead(server, demand);
  }

  /** Takes a suspicious statement that may run from now on. */
  notePossible(server: ServerConnection, { flags, effects }: ScanResult): void {
    for (const effect of effects) {
      if (effect.kind === 'load') this.noteLibrary(server, effect);
      else if (effect.kind === 'read-setting') {
        if (this.setComputedName) this.noteName(server, effect.name, true);
      } else if (effect.kind === 'set-local' && typeof effect.name !== 'string') {
        this.setComputedName = true;
        server.marks.noteUnseenCode();
      } else if (effect.kind === 'set' || effect.kind === 'set-local' || effect.kind === 'reset') {
        this.noteName(server, effect.name, effect.nested);
      }
    }
    if (flags & RUNS_UNSEEN) server.marks.noteUnseenCode();
    if (flags & (StateFlag.TempObject | StateFlag.TempUse))
      server.marks.noteAnswer(TEMP_BUFFERS, true);
    if (flags & StateFlag.RandomSeed) {
      server.marks.noteSeed(this.session.client.id);
      this.seededServer = server.id;
    }
    if (server.marks.full) server.requireClose();
  }

  /** `current_setting('app.tenant', true)::int` fails like this on `''`, in unreadable code too. */
  noteInvalidText(): void {
    this.failedUnseen ||= this.session.changes.suspects(StateFlag.Opaque);
  }

  /** Takes the settings that a probe has found, which code may have made unseen. */
  noteFound(server: ServerConnection, settings: Settings): void {
    server.marks.noteSettings(settings, true);
    for (const name of settings.values.keys()) if (isCustom(name)) this.adopt(name);
  }

  /** Whether the server has to say what the transaction that has just ended did. */
  get unsettled(): boolean {
    return this.pendingLibraries !== undefined || (!!this.pendingNames && this.unsure.length > 0);
  }

  async settle(server: ServerConnection): Promise<void> {
    const { unsure, pendingLibraries } = this;
    const present = await askFor(server, unsure);
    for (const name of unsure) {
      server.marks.noteAnswer(name, present.includes(name));
      if (present.includes(name)) this.adopt(name);
      this.pendingNames!.delete(name);
    }
    this.pendingLibraries = undefined;
    for (const [library, pending] of pendingLibraries ?? [])
      await this.settleLibrary(server, library, pending);
  }

  endTransaction(server: ServerConnection): void {
    if (this.failedUnseen && this.foreignName(server) !== undefined) this.habits.noteLateRead();
    this.watchful = this.setComputedName = this.failedUnseen = false;
    this.demand = undefined;
    if (!this.pendingNames) return;
    for (const [name, { serverHad }] of this.pendingNames) {
      this.adopt(name);
      if (!serverHad) server.marks.noteAnswer(name, true);
    }
    this.pendingNames = undefined;
  }

  /** A server that had a name before cannot tell whether it was set again, so then it counts as set. */
  private get unsure(): ByteString[] {
    const { failed } = this.session.progress;
    return [...(this.pendingNames ?? [])]
      .filter(([, { nested, serverHad }]) => !serverHad && (nested || failed))
      .map(([name]) => name);
  }

  private has(name: ByteString): boolean {
    return (
      this.names?.has(name) === true ||
      this.pendingNames?.has(name) === true ||
      this.session.state.settings.values.has(name) ||
      this.habits.preset.has(name)
    );
  }

  private adopt(name: ByteString): void {
    if ((this.names ??= new Set()).size < MAX_SETTINGS) this.names.add(name);
  }

  /** A name that the client has a value for comes with its settings. */
  private missingNames({ marks }: ServerConnection): ByteString[] {
    const { values } = this.session.state.settings;
    return this.missing(this.names, marks.names).filter((name) => !values.has(name));
  }

  private missing(
    wanted: ReadonlySet<ByteString> | undefined,
    present: ReadonlyMap<ByteString, boolean>,
  ): ByteString[] {
    const missing = [];
    for (const name of wanted ?? []) if (present.get(name) !== true) missing.push(name);
    return missing;
  }

  private demandOf({ flags, effects }: ScanResult): Demand | undefined {
    if ((flags & MAY_DEMAND) === 0 || this.setComputedName) return undefined;
    let demand: Demand | undefined;
    let setsComputed = false;
    for (const effect of effects) {
      if (effect.kind !== 'read-setting' && effect.kind !== 'set' && effect.kind !== 'set-local')
        continue;
      if (effect.kind === 'read-setting' && effect.lenient) continue;
      const { kind, name } = effect;
      if (typeof name !== 'string') {
        if (kind !== 'read-setting') setsComputed = true;
        // A parameter's value comes with the Bind.
        else if (name === undefined) (demand ??= noDemand()).readsAny ||= !setsComputed;
      } else if (name === TEMP_BUFFERS) {
        (demand ??= noDemand()).absent.push(name);
      } else if (isCustom(name) && !this.has(name) && !demand?.sets.has(name)) {
        demand ??= noDemand();
        if (kind !== 'read-setting') demand.sets.add(name);
        else if (!setsComputed) demand.absent.push(name);
        if (isReservedByPlpgsql(name) && !this.session.progress.ranDo && !this.has(PLPGSQL))
          demand.absent.push(PLPGSQL);
      }
    }
    if (setsComputed) (demand ??= noDemand()).sets.add('');
    const mayReadUnseen =
      flags & StateFlag.Opaque && !effects.some(({ kind }) => kind === 'definition');
    return mayReadUnseen ? this.withPrecaution(demand) : demand;
  }

  /** Whether this is the first real statement of a block, on a server with another client's name. */
  private watches(scan: ScanResult): boolean {
    return this.watchful && this.mayHaveBegun && !this.setsUpTenant(scan);
  }

  private demandToMove(scan: ScanResult): Demand | undefined {
    const demand = this.demandOf(scan);
    return this.watches(scan) && this.session.progress.begun ? this.withPrecaution(demand) : demand;
  }

  /** A statement that sets a new name is taken to be the start of the usual set-up of a tenant. */
  private withPrecaution(known: Demand | undefined): Demand | undefined {
    const { precautions, contested } = this.habits;
    if (precautions === 0 || known?.sets.size || known?.readsAny) return known;
    const absent = [
      ...(known?.absent ?? []),
      ...(contested.has(TEMP_BUFFERS) ? [TEMP_BUFFERS] : []),
    ];
    return { ...noDemand(), absent, readsAny: true, precaution: true };
  }

  /** A block that begins with `SET LOCAL app.tenant = 1` is spared the precaution, until the pool has seen a late read. */
  private setsUpTenant(scan: ScanResult): boolean {
    if (isLocalSet(scan)) return true;
    if (this.habits.precautions > FIRST_PRECAUTIONS) return false;
    return (scan.flags & StateFlag.LocalSetting) !== 0 || this.pendingNames !== undefined;
  }

  private needsPrecaution(server: ServerConnection): boolean {
    const { precautions, contested } = this.habits;
    if (precautions === 0 || !this.session.transactionPooled) return false;
    if (contested.has(TEMP_BUFFERS) && server.marks.names.has(TEMP_BUFFERS)) return true;
    return this.foreignName(server) !== undefined;
  }

  private foreignName(server: ServerConnection, sets?: Set<ByteString>): ByteString | undefined {
    for (const name of server.marks.names.keys()) {
      if (name === TEMP_BUFFERS || name === PLPGSQL || sets?.has(name)) continue;
      if (!this.has(name)) return name;
    }
    return undefined;
  }

  /** A name of the server's that the statement needs absent. */
  private conflict(server: ServerConnection, demand: Demand): ByteString | undefined {
    const shows = (name: ByteString): boolean =>
      server.marks.names.has(name) && !this.habits.preset.has(name);
    return (
      demand.absent.find(shows) ??
      (demand.readsAny ? this.foreignName(server, demand.sets) : undefined)
    );
  }

  /** Returns whether the server is turned down, and has the pool learn from that. */
  private noteConflict(server: ServerConnection, demand: Demand): boolean {
    const name = this.conflict(server, demand);
    if (name === undefined) return false;
    this.habits.contest(name);
    if (demand.precaution) this.habits.notePrecaution();
    demand.precaution = false;
    return true;
  }

  /** A doubt is cleared up when a lease begins, where our question takes no snapshot of the client's. */
  private objects(server: ServerConnection, demand: Demand): boolean {
    return (
      this.conflict(server, demand) !== undefined ||
      demand.absent.some((name) => server.marks.isInDoubt(name))
    );
  }

  private noteLateRead(server: ServerConnection, { absent }: Demand): void {
    const { habits } = this;
    for (const name of absent) {
      if (!server.marks.names.has(name) && !habits.contested.has(name)) continue;
      habits.contest(name);
      habits.noteLateRead();
    }
  }

  private toAskOf({ marks }: ServerConnection): ByteString[] {
    if (marks.leases > 1)
      return this.demand?.absent.filter((name) => marks.isInDoubt(name)) ?? NO_NAMES;
    return [...this.habits.contested].filter((name) => isCustom(name) && !marks.names.has(name));
  }

  private notePreset(server: ServerConnection, present: readonly ByteString[]): void {
    this.habits.notePreset(present.filter((name) => !server.startedWith.values.has(name)));
  }

  private noteName(
    server: ServerConnection,
    name: ByteString | number | undefined,
    nested: boolean,
  ): void {
    if (typeof name !== 'string' || !isCustom(name) || this.names?.has(name)) return;
    const pending = (this.pendingNames ??= new Map<ByteString, Pending>());
    const earlier = pending.get(name);
    const serverHad = earlier?.serverHad ?? server.marks.names.has(name);
    if (pending.size < MAX_SETTINGS)
      pending.set(name, { nested: nested && (earlier?.nested ?? true), serverHad });
    server.marks.notePossible(name);
  }

  private noteLibrary(
    server: ServerConnection,
    { name, nested }: Extract<Effect, { kind: 'load' }>,
  ): void {
    if (name !== undefined && this.libraries?.has(name)) return;
    const count = (this.libraries?.size ?? 0) + (this.pendingLibraries?.size ?? 0);
    if (
      name === undefined ||
      !loadSql(name) ||
      count >= MAX_LIBRARIES ||
      !this.session.transactionPooled
    )
      return this.pinForLibrary(server);
    const pending = (this.pendingLibraries ??= new Map<ByteString, Pending>());
    pending.set(name, { nested: nested || pending.get(name)?.nested === true, serverHad: false });
    server.marks.noteLibrary(name, false);
  }

  /** Loading it again as the login role shows whether that will work on another server. */
  private async settleLibrary(
    server: ServerConnection,
    library: ByteString,
    { nested }: Pending,
  ): Promise<void> {
    const { libraries } = server.marks;
    if (!nested && !this.session.progress.loaded) return void libraries.delete(library);
    try {
      await runPlainly(server, `SET LOCAL role TO DEFAULT; ${loadSql(library)}`);
      server.marks.noteLibrary(library, true);
      (this.libraries ??= new Set()).add(library);
    } catch (error) {
      if (server.closed || !(error instanceof PgError)) throw error;
      // Only a superuser looks for the file where every role would.
      if (error.code === '58P01' && server.loginIsSuperuser) libraries.delete(library);
      else this.pinForLibrary(server);
    }
  }

  private pinForLibrary(server: ServerConnection): void {
    server.requireClose();
    this.session.changes.suspect(ReplyFlag.UnrepeatableLoad);
  }
}

const NO_PENDING: ReadonlyMap<ByteString, Pending> = new Map();
const NO_NAMES: ByteString[] = [];

/** Those of the names that the server has. */
async function askFor(server: ServerConnection, names: ByteString[]): Promise<ByteString[]> {
  if (names.length === 0) return names;
  try {
    const rows = await runPlainly(server, presenceSql(names));
    return names.filter((_, at) => rows[at]?.[0] === 't');
  } catch (error) {
    if (server.closed || !(error instanceof PgError)) throw error;
    // A setting that the role may not read fails the question, and is there.
    if (names.length === 1) return error.code === '42501' ? names : [];
    const present = [];
    for (const name of names) present.push(...(await askFor(server, [name])));
    return present;
  }
}

export function reseedingSql(): string {
  const range = 2 ** 47;
  return `SELECT pg_catalog.setseed('${randomInt(1 - range, range) / range}')`;
}

const ISOLATION_LEVELS = /^(serializable|repeatable read|read (un)?committed)$/;

/** Ends a block that `Progress` finds movable, and returns the statements that open it again. */
export async function closeEmptyBlock(
  server: ServerConnection,
  { localSets = [] }: Progress,
): Promise<ByteString[]> {
  // Our Sync ends the client's batch too, which holds nothing to commit.
  server.replies.closeBatch();
  const shown = ['isolation', 'read_only', 'deferrable'].map((name) => `SHOW transaction_${name}`);
  const [isolation, readOnly, deferrable] = (
    await runInternal(server, ...shown, 'ROLLBACK')
  ).flat();
  if (!ISOLATION_LEVELS.test(isolation ?? ''))
    throw new PgError('08P01', 'the server reported an unknown isolation level');
  const access = readOnly === 'on' ? 'READ ONLY' : 'READ WRITE';
  const begin = `BEGIN ISOLATION LEVEL ${isolation}, ${access}, ${deferrable === 'on' ? '' : 'NOT '}DEFERRABLE`;
  return [begin, ...localSets];
}
