// How a client appears on the console, and how the console stops its statements.
//
//   shapeOf            the shared object that stands for a message's statement
//   blockedIn          whether BLOCK forbids that statement
//   describeActivity   the client's row of SHOW ACTIVITY, worked out only when it is asked for
//   PinCauses          the statement behind each pin

import type { BlockList } from '../activity/block-list.js';
import type { ActivityState, ClientActivity } from '../activity/client-activity.js';
import type { QueryShape, QueryShapes } from '../activity/query-shapes.js';
import type { ByteString } from '../base/bytes.js';
import { Frontend, HEADER_SIZE } from '../protocol/codes.js';
import { MAX_SHORT_MESSAGE, terminatorOf } from '../protocol/requests.js';
import { PINNING_FLAGS, pinningReasons, type Pins } from '../session/pins.js';
import { scanText } from '../session/scan.js';
import { StateFlag } from '../sql/findings.js';
import { splitStatements } from '../sql/split.js';
import type { PooledClient } from './client.js';
import { Phase } from './phase.js';
import type { Request } from './request.js';
import type { ClientSession } from './session.js';

/** Undefined for a message with no statement, and for a text so long that it streams by. */
export function shapeOf(
  shapes: QueryShapes,
  session: ClientSession,
  request: Request,
): QueryShape | undefined {
  const { type, buffer, end } = request;
  if (type === Frontend.Bind)
    return request.namesStatement ? session.statements.shapeOf(request, shapes) : undefined;
  const { fingerprint } = request.found;
  if (fingerprint === 0 || (type !== Frontend.Query && type !== Frontend.Parse)) return undefined;
  const known = shapes.find(fingerprint);
  if (known) return known;
  const start = type === Frontend.Query ? request.start + HEADER_SIZE : request.nameEnd + 1;
  const textEnd = type === Frontend.Query ? end - 1 : terminatorOf(buffer, start, end);
  return shapes.add(fingerprint, session.dialect, buffer, start, textEnd);
}

/** The blocked fingerprint that the message would run, if any. Asked only while something is blocked. */
export function blockedIn(
  list: BlockList,
  session: ClientSession,
  request: Request,
): number | undefined {
  const { shape, found } = request;
  if (shape && list.has(shape.fingerprint)) return shape.fingerprint;
  if (found.statements <= 1 && (found.flags & StateFlag.NamedStatement) === 0) return undefined;
  for (const text of innerStatements(session, request)) {
    if (text.length > MAX_SHORT_MESSAGE) continue;
    const { fingerprint } = scanText(session.dialect, Buffer.from(text, 'latin1'), 0, text.length);
    if (list.has(fingerprint)) return fingerprint;
  }
  return undefined;
}

/** A comment or a quoted name may hold an AS too, so the first few are all tried. */
const MAX_BODIES_TRIED = 3;

/** The parts of `BEGIN; SELECT 1; COMMIT`, and the statement that `EXECUTE name` runs. */
function* innerStatements(session: ClientSession, request: Request): Iterable<ByteString> {
  const { type, found, size } = request;
  if (type === Frontend.Query && found.statements > 1 && size <= MAX_SHORT_MESSAGE)
    yield* splitStatements(request.text);
  const executed = found.effects.flatMap((effect) =>
    effect.kind === 'execute' ? effect.name : [],
  );
  for (const name of new Set(executed)) {
    const statement = session.state.statements.get(name);
    if (!statement || statement.source.text.length > MAX_SHORT_MESSAGE) continue;
    const { text } = statement.source;
    if (!statement.fromSql) yield text;
    else
      for (const { index } of [...text.matchAll(/\bas\b/gi)].slice(0, MAX_BODIES_TRIED))
        yield text.slice(index + 'as'.length);
  }
}

export function describeActivity(client: PooledClient): ClientActivity | undefined {
  const { server, meter } = client;
  const state = stateOf(client);
  if (state === undefined) return undefined;
  const isIdle = state === 'idle in transaction' || state === 'pinned';
  const since = isIdle ? meter.holdingSince : meter.waitingSince || meter.querySince;
  return {
    state,
    since: since || client.requestedAt,
    transactionSince: meter.transactionSince,
    host: server?.backend.host,
    processId: server?.backend.processId,
    query: meter.query,
    pinnedBy: client.session.pinCauses?.byReason,
    application: meter.application,
  };
}

function stateOf(client: PooledClient): ActivityState | undefined {
  const { phase, server, sharedRead } = client;
  if (client.state === 'waiting') return 'waiting';
  if (!server) return undefined;
  if (phase === Phase.Sharing && !sharedRead!.pipeline!.isRunning(sharedRead!)) return 'waiting';
  if (client.running) return 'running';
  return server.atRest ? 'pinned' : 'idle in transaction';
}

/** A pin is found when its transaction has ended, so the statements that may cause one are noted as they run. */
export class PinCauses {
  readonly byReason = new Map<string, QueryShape>();
  private readonly suspects = new Map<string, QueryShape>();
  /** For a pin that no text shows, such as one that dynamic SQL has caused. */
  private lastUnreadable: QueryShape | undefined = undefined;

  static mayCause(flags: number): boolean {
    return (flags & MAY_PIN) !== 0;
  }

  noteRunning(shape: QueryShape, flags: number): void {
    const reasons = pinningReasons(flags);
    for (const reason of reasons) this.suspects.set(reason, shape);
    if (reasons.length === 0) this.lastUnreadable = shape;
  }

  /** Takes the pins after a probe. `last` is the client's last statement. */
  notePins(pins: Pins, last: QueryShape | undefined): void {
    const { byReason, suspects } = this;
    const held: ReadonlyMap<string, number> = pins;
    for (const reason of byReason.keys()) if (!held.has(reason)) byReason.delete(reason);
    for (const reason of held.keys()) {
      const cause = byReason.get(reason) ?? suspects.get(reason) ?? this.lastUnreadable ?? last;
      if (cause) byReason.set(reason, cause);
    }
    suspects.clear();
    this.lastUnreadable = undefined;
  }
}

const MAY_PIN =
  PINNING_FLAGS | StateFlag.Load | StateFlag.Opaque | StateFlag.Procedure | StateFlag.Creation;
