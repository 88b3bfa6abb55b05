// Brings what we know of a client's session up to date with its server.
//
// `captureSession` runs when a suspicious transaction has ended, before the client gets its
// ReadyForQuery. It probes the server (session/probe.ts), and makes the answer the client's state or a
// pin. It also runs in mid-transaction, for the few effects that the very next request depends on.

import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { memory, outOfMemory } from '../base/memory.js';
import type { ServerConnection } from '../server/connection.js';
import { runInternal, runPlainly, runQuery } from '../server/internal-queries.js';
import { assignmentSql, RESTORE_ROLE } from '../session/apply.js';
import { TEMP_BUFFERS } from '../session/backend-marks.js';
import { ReplyFlag } from '../session/changes.js';
import { restoringSql } from '../session/defaults.js';
import type { Outcome } from '../session/outcome.js';
import { PARSE_SETTINGS, QUIET_PARSE_SETTINGS } from '../session/parse-context.js';
import {
  lastingReasons,
  OUTLASTS_DISCARD,
  survivesDiscard,
  type PinReason,
} from '../session/pins.js';
import { needsProbe, SessionProbe, startsInTemp, type SessionReport } from '../session/probe.js';
import type { Settings } from '../session/settings.js';
import type { TextRow } from '../session/sql.js';
import { majorVersion } from '../session/versions.js';
import { StateFlag } from '../sql/findings.js';
import { UNREADABLE } from './catalog-tracker.js';
import type { EarlyProbe } from './flight.js';
import { restoreSettings } from './restore.js';
import type { ClientSession } from './session.js';
import { followStatements, reviewPrepared } from './statements/from-sql.js';

/** Settings of up to this size are kept whatever the memory budget says. */
const FEW_SETTINGS_BYTES = 8 << 10;

type Assignment = [name: ByteString, value: ByteString];

/** Whether the client's requests, all of which are answered, may have left anything that we do not know. */
export function needsCapture(session: ClientSession, server: ServerConnection): boolean {
  const { changes, catalog } = session;
  if (session.attention === 0 && changes.knows(server.parameters) && !catalog.isOutdated(server))
    return false;
  if (changes.awaited) return true;
  if (!server.atRest) return false;
  if (changes.alteredRoles || session.state.misspellings || catalog.isUnsettled(server))
    return true;
  if (!session.transactionPooled) return false;
  return isProbeDue(session, server) || session.lastInsertId.unsaved || session.marks.unsettled;
}

export async function captureSession(
  session: ClientSession,
  server: ServerConnection,
): Promise<void> {
  const { state, changes } = session;
  const early = session.flight?.takeProbe();
  const outcome = changes.takeAwaited();
  if (outcome) await takeIn(session, server, outcome);
  if (!server.atRest) return;
  if (state.misspellings) {
    await runPlainly(server, state.misspellings.takeStatements().join('; '));
    state.noteSpellingCorrected();
  }
  if (changes.alteredRoles) {
    changes.noteRolesAnnounced();
    await session.handle.announceRoleChange();
  }
  await session.catalog.settle(server);
  if (!session.transactionPooled) return;
  if (session.lastInsertId.unsaved) await session.lastInsertId.save(server);
  if (session.marks.unsettled) await session.marks.settle(server);
  if (!isProbeDue(session, server)) return;
  const hadTemporary = state.pins.has('temp_object');
  await probe(session, server, early);
  // The catalog leaves out temporary views and triggers, so what they did is found as they go.
  if (!hadTemporary || state.pins.has('temp_object')) return;
  session.notePossible(server, UNREADABLE);
  await probe(session, server, undefined);
}

/** Finds out how the server reads text now, which it reports only at the end of a batch. */
export async function learnParseSettings(
  { state, changes }: ClientSession,
  server: ServerConnection,
): Promise<void> {
  if (changes.parseSettingsUnknown && server.replies.batchOpen) {
    // SHOW takes no snapshot, so SET TRANSACTION may still follow.
    const rows = await runInternal(server, ...PARSE_SETTINGS.map((name) => `SHOW ${name}`));
    const values = PARSE_SETTINGS.map((name, at): Assignment => [name, rows[at]?.[0] ?? '']);
    state.noteUnreported(state.reported.with(values));
  }
  changes.noteParseSettingsKnown();
}

// The probe

/** Adds the suspicions that only the server's parameters and settings can raise. */
function isProbeDue(
  { changes, state, listening }: ClientSession,
  server: ServerConnection,
): boolean {
  changes.noteReported(server.parameters);
  if (changes.probe === 'failed') return false;
  if (changes.probe === 'none' && startsInTemp(server.settings))
    changes.suspect(StateFlag.TempObject);
  if (listening && changes.suspects(StateFlag.Notify)) return true;
  return needsProbe(changes.flags, state.pins);
}

async function probe(
  session: ClientSession,
  server: ServerConnection,
  early: EarlyProbe | undefined,
): Promise<void> {
  const { state, changes } = session;
  const names = [...(changes.names?.keys() ?? [])];
  const converts =
    server.parameters.get('client_encoding') !== server.parameters.get('server_encoding');
  if (converts && names.some((name) => /[\x80-\xff]/.test(name)))
    changes.suspect(StateFlag.Untraceable);
  if (names.some((name) => QUIET_PARSE_SETTINGS.includes(name))) server.statements.retireAll();

  const mentioned = changes.suspects(StateFlag.Opaque) ? session.catalog.settingNames : [];
  const isEnough = early?.flags === changes.flags && !changes.disturbed;
  const report = await ask(session, server, mentioned, isEnough ? early : undefined);
  session.repin(pinFindings(report, changes.flags, server));
  if (state.pins.has('temp_object')) server.marks.noteAnswer(TEMP_BUFFERS, true);
  changes.noteProbe(report !== undefined);
  if (!report) return;
  rejectPins(session, server);

  if (report.lacksCopies) server.statements.retireAll();
  if (report.prepared) await reviewPrepared(session, server, report.prepared);
  if (report.settings) {
    server.noteSettings(report.settings);
    session.marks.noteFound(server, report.settings);
    state.setSettings(state.defaults.with(report.settings.values));
    learnSoleSet(session, report.settings);
    await restoreSettings(session, server);
  }
  changes.know(server.parameters);
  const notified = changes.suspects(StateFlag.Notify);
  changes.clear();
  if (report.channels?.length && !session.client.ended) session.startListening();
  await session.listening?.settle(server, report, notified);
}

/** Undefined if the server cannot say what its session holds. */
async function ask(
  session: ClientSession,
  server: ServerConnection,
  mentioned: readonly ByteString[],
  early?: EarlyProbe,
): Promise<SessionReport | undefined> {
  const { state, changes } = session;
  try {
    const earlyRows = await early?.rows;
    const question = earlyRows
      ? early!.question
      : new SessionProbe(changes, state.pins, server.settings, mentioned);
    const rows = earlyRows ?? (await runProbe(session, server, question));
    const report = question.read(rows, server.loginRole, server.loginIsSuperuser);
    const [kept, found] = [state.settings.bytes, report.settings?.bytes ?? 0];
    if (found > Math.max(kept, FEW_SETTINGS_BYTES) && !memory.mayKeep(kept, found - kept))
      throw outOfMemory('these settings');
    // A shared connection does the listening. Some standbys refuse even a needless UNLISTEN.
    if (report.channels?.length) await runQuery(server, 'UNLISTEN *');
    return report;
  } catch (error) {
    if (server.closed || !(error instanceof PgError)) throw error;
    // A name that was only mentioned may be an extension's, which this role is not allowed to read.
    const readable = mentioned.filter((name) => !error.message.includes(name));
    if (readable.length < mentioned.length) return ask(session, server, readable);
    session.client.log.warn(
      { code: error.code },
      "could not read a session's state, so the client stays pinned",
    );
    return undefined;
  }
}

async function runProbe(
  { listening }: ClientSession,
  server: ServerConnection,
  question: SessionProbe,
): Promise<TextRow[]> {
  const sql = [question.sql, listening?.copiedInTransaction && SessionProbe.COPIED_SQL].filter(
    Boolean,
  );
  return sql.length > 0 ? runPlainly(server, sql.join('; ')) : [];
}

function learnSoleSet(session: ClientSession, found: Settings): void {
  const { changes } = session;
  const { soleSet, names } = changes;
  if (!soleSet || changes.disturbed || changes.suspects(ReplyFlag.UnnamedSetting)) return;
  const value = names?.size === 1 ? found.get([...names.keys()][0]!) : undefined;
  if (value !== undefined) session.learnSet(soleSet, value);
}

function* pinFindings(
  report: SessionReport | undefined,
  flags: number,
  server: ServerConnection,
): Generator<readonly [PinReason, boolean]> {
  yield ['unsure', !report];
  yield* report?.pins ?? [];
  for (const reason of lastingReasons(flags)) yield [reason, true];
  if (report?.prepared?.some((name) => !server.statements.sqlVisible.has(name)))
    yield ['prepared_statement', true];
}

/** What the scanner could not foresee has already run, and only a disconnect undoes it. */
function rejectPins({ state, config }: ClientSession, server: ServerConnection): void {
  if (config.session_state !== 'reject' || state.pins.size === 0 || server.needsReset) return;
  throw new PgError('0A000', 'the session has state that would pin it to a server connection', {
    detail: `pool.session_state is "reject", and the reason is: ${[...state.pins.keys()].join(', ')}.`,
  });
}

// Effects that cannot wait for the end of the transaction

/** Follows PREPARE and DEALLOCATE, and puts back the startup values that a RESET has lost. */
async function takeIn(
  session: ClientSession,
  server: ServerConnection,
  outcome: Outcome,
): Promise<void> {
  const { state, changes } = session;
  // The caller of `pg_cancel_backend` counts on it not to hit the target's next statement.
  if (outcome.acted) await outcome.acted;
  const lost = outcome.lostDefaults(session.defaultsLostOn(server));
  if (outcome.discardedAt >= 0)
    return takeInDiscardAll(
      session,
      server,
      lost.map(({ name, value }) => [name, value]),
    );
  if (session.transactionPooled) await followStatements(session, server, outcome);
  await session.listening?.makeUpFor(server, outcome.lasting);
  const due = server.atRest ? lost.filter(({ scope }) => scope !== 'local') : lost;
  if (due.length === 0) return;
  await runInternal(server, ...due.map(restoringSql));
  state.noteRestored(due);
  for (const { name, scope } of due) {
    if (scope === 'local') continue;
    changes.name(name, false);
    changes.suspect(StateFlag.Setting);
  }
}

/** `lost` are the defaults that the DISCARD ALL has cost the client. */
async function takeInDiscardAll(
  session: ClientSession,
  server: ServerConnection,
  lost: Assignment[],
): Promise<void> {
  const { state, changes } = session;
  const needsNothing = server.atRest && server.lacksDefaultRole && lost.length === 0;
  // DISCARD ALL commits at once, so the batch holds nothing that a Sync could commit. Left open, it
  // would take the client's defaults with it if it failed later. Older servers may not have committed.
  if (majorVersion(server.parameters) >= 15) server.replies.closeBatch();
  const committed = server.atRest;
  if (committed) {
    const lasting = changes.flags & OUTLASTS_DISCARD;
    changes.clear();
    changes.suspect(lasting);
  } else {
    // A failure in the batch would bring back all of these.
    for (const name of server.settings.values.keys()) changes.name(name, true);
    for (const [name] of lost) changes.name(name, false);
  }
  server.forgetSession();
  session.listening?.clear();
  state.statements.clear();
  state.setSettings(state.defaults);
  session.repin([...state.pins.keys()].map((reason) => [reason, survivesDiscard(reason)]));
  if (!needsNothing) {
    const assignments = lost.length > 0 ? [assignmentSql(lost)] : [];
    const [role] = await runInternal(server, RESTORE_ROLE, 'SHOW role', ...assignments);
    server.noteDefaultRole(role?.[0] !== 'none');
  }
  if (!committed) return;
  server.noteSettings(server.settings.with(lost));
  changes.know(server.parameters);
}
