import { now } from '../../base/clock.js';
import { Refusal } from '../../base/refusal.js';
import type { ServerConnection } from '../../server/connection.js';
import { runAside, runPlainly } from '../../server/own-statements.js';
import { assignmentSql } from '../../session/apply.js';
import type { Outcome } from '../../session/outcome.js';
import { QUIET_READING_SETTINGS } from '../../session/parse-context.js';
import { lastingReasons, type PinReason, survivesDiscard, updatePins } from '../../session/pins.js';
import { needsProbe, Probe, type SessionReport } from '../../session/probe.js';
import { Mark } from '../../session/scanner/findings.js';
import { sourceOf, Statement } from '../../session/statement.js';
import { examine } from '../../session/suspect.js';
import { Sign } from '../../session/suspicions.js';
import { Listening } from './listening.js';
import type { ClientSession } from './session.js';
import { restoreSettings } from './set-up.js';

/** Whether the client's requests may have left anything that we do not yet know. */
export function needsSettling(client: ClientSession, server: ServerConnection): boolean {
  const { lease, session } = client;
  if (lease.unsettled) return true;
  if (client.mode === 'session' || !server.atRest) return false;
  if (server.parameters !== lease.knownParameters) noteReportedChanges(client, server);
  const { marks } = lease.suspicions;
  if (lease.probeFailed) return false;
  return (
    needsProbe(marks, session.pins, server.settings) ||
    ((marks & Mark.Notify) !== 0 && !!client.listening)
  );
}

/** A function can change a setting unseen, but the server reports some of them. */
function noteReportedChanges({ lease }: ClientSession, server: ServerConnection): void {
  const { suspicions, knownParameters } = lease;
  for (const [name, value] of server.parameters.values) {
    if (knownParameters.get(name) === value || name === 'is_superuser') continue;
    if (!suspicions.names?.has(name.toLowerCase())) suspicions.marks |= Sign.UnnamedSetting;
  }
  lease.knownParameters = server.parameters;
}

/** Brings what we know of the client's session up to date with the server's. */
export async function settle(client: ClientSession, server: ServerConnection): Promise<void> {
  const { lease } = client;
  const outcome = lease.unsettled;
  lease.unsettled = undefined;
  if (outcome) await takeIn(client, server, outcome);
  if (needsSettling(client, server)) await probe(client, server);
}

/** The effects that matter before the transaction ends: on named statements, and on defaults. */
async function takeIn(
  client: ClientSession,
  server: ServerConnection,
  outcome: Outcome,
): Promise<void> {
  const { session, lease } = client;
  const discarded = outcome.discardedAt >= 0;
  if (discarded) forgetSession(client, server);
  else if (client.mode !== 'session') followStatements(client, server, outcome);
  await client.listening?.makeUpFor(server, outcome.standing);
  const lost = outcome
    .lostDefaults(session.defaults)
    .filter(([name]) => !server.startedWith.values.has(name));
  if (lost.length > 0) await runAside(server, assignmentSql(lost));
  if (discarded && server.atRest) {
    server.settings = server.settings.with(lost);
    lease.knownParameters = server.parameters;
  } else {
    for (const [name] of lost) lease.suspicions.name(name, false);
    if (lost.length > 0) lease.suspicions.marks |= Mark.Setting;
  }
}

function forgetSession(client: ClientSession, server: ServerConnection): void {
  const { session, lease } = client;
  const lasting = lease.suspicions.marks & (Mark.Load | Mark.RandomSeed);
  server.forgetSession();
  // DISCARD ALL commits at once, so the batch holds nothing that a Sync could commit. Left open, it
  // would take the client's defaults with it if it failed later. Older servers may not have committed.
  if (parseInt(server.parameters.get('server_version') ?? '') >= 15)
    server.replies.batchOpen = false;
  lease.suspicions.clear();
  lease.suspicions.marks = lasting;
  client.listening?.clear();
  session.statements.clear();
  session.settings = session.defaults;
  const ended = [...session.pins.keys()].map(
    (reason) => [reason, survivesDiscard(reason)] as const,
  );
  session.pins = updatePins(session.pins, ended, now());
}

/** Prepared statements are not transactional, so a command tag is the last word on them. */
function followStatements(client: ClientSession, server: ServerConnection, outcome: Outcome): void {
  const { session, lease } = client;
  const { text, effects } = outcome.suspect;
  const { literals } = server.statements;
  const lose = (): void => void (lease.suspicions.marks |= Sign.UnknownStatement);
  if (effects.some(({ kind, nested }) => nested && kind === 'deallocate')) lose();
  for (const effect of outcome.confirmed) {
    if (effect.nested) continue;
    if (effect.kind === 'prepare') {
      if (text === undefined) {
        lose();
        continue;
      }
      const bytes = Buffer.from(text.slice(effect.start, effect.end), 'latin1');
      const suspect = examine(client.forwarder.dialect, bytes, 0, bytes.length);
      const source = sourceOf(bytes.toString('latin1'), '', session.parseContext.reading, suspect);
      const statement = new Statement(effect.name, source, true);
      session.statements.add(statement);
      literals.set(effect.name, statement);
    } else if (effect.kind === 'deallocate' && effect.name === undefined) {
      session.statements.clear();
      server.statements.clear();
    } else if (effect.kind === 'deallocate' && effect.name !== undefined) {
      const statement = session.statements.get(effect.name);
      // What the client never prepared was one of the copies that all clients share.
      if (statement) session.statements.remove(statement);
      else server.statements.retireAll();
      literals.delete(effect.name);
    }
  }
}

async function probe(client: ClientSession, server: ServerConnection): Promise<void> {
  const { session, lease } = client;
  const { suspicions } = lease;
  const names = [...(suspicions.names?.keys() ?? [])];
  const converts =
    server.parameters.get('client_encoding') !== server.parameters.get('server_encoding');
  if (converts && names.some((name) => /[\x80-\xff]/.test(name)))
    suspicions.marks |= Mark.Untraceable;
  if (names.some((name) => QUIET_READING_SETTINGS.includes(name))) server.statements.retireAll();

  const report = await ask(client, server);
  const findings: (readonly [PinReason, boolean])[] = [
    ['unsure', !report],
    ...(report?.pins ?? []),
  ];
  for (const reason of lastingReasons(suspicions.marks)) findings.push([reason, true]);
  if (report?.prepared.some((name) => !server.statements.literals.has(name))) {
    findings.push(['prepared_statement', true]);
  }
  session.pins = updatePins(session.pins, findings, now());
  server.usedTemp ||= session.pins.has('temp_object');
  // The suspicions stand, and the server is asked again after the next transaction.
  lease.probeFailed = !report;
  if (!report) return;
  rejectPins(client);

  if (report.settings) {
    server.settings = report.settings;
    session.settings = session.defaults.with(report.settings.values);
    await restoreSettings(client, server);
  }
  lease.knownParameters = server.parameters;
  const notified = (suspicions.marks & Mark.Notify) !== 0;
  suspicions.clear();
  if (report.channels?.length && client.phase !== 'ended')
    client.listening ??= new Listening(client);
  await client.listening?.settle(report, notified);
}

async function ask(
  client: ClientSession,
  server: ServerConnection,
): Promise<SessionReport | undefined> {
  const question = new Probe(client.lease.suspicions, client.session.pins, server.settings);
  const sql = [question.sql, client.listening?.copiedInTransaction && Probe.COPIED_SQL].filter(
    Boolean,
  );
  try {
    return question.read(
      sql.length > 0 ? await runPlainly(server, sql.join('; ')) : [],
      server.loginRole,
      server.loginIsSuperuser,
    );
  } catch (error) {
    if (server.closed || !(error instanceof Refusal)) throw error;
    client.log.warn(
      { code: error.code },
      "could not read a session's state, so the client stays pinned",
    );
    return undefined;
  }
}

/** What the scanner could not foresee has already run, and only leaving undoes it. */
function rejectPins({ session, membership, lease }: ClientSession): void {
  const rejects = membership.pool.settings.pool.session_state === 'reject';
  if (!rejects || session.pins.size === 0 || lease.dirty) return;
  throw new Refusal('0A000', 'the session has state that would pin it to a server connection', {
    detail: `pool.session_state is "reject", and the reason is: ${[...session.pins.keys()].join(', ')}.`,
  });
}
