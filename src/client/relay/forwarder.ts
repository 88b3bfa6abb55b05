import { Refusal } from '../../base/refusal.js';
import { outbox } from '../../net/outbox.js';
import { Frontend, HEADER_SIZE } from '../../protocol/codes.js';
import type { FrameSink } from '../../protocol/framer.js';
import { errorResponse } from '../../protocol/replies.js';
import { parse, query, requestHeadSize, SYNC, terminatorOf } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { Outcome } from '../../session/outcome.js';
import { endsInReady, MAX_OUTSTANDING } from '../../session/replies.js';
import { type Dialect, Mark } from '../../session/scanner/findings.js';
import { OWN_PREFIX } from '../../session/statement.js';
import { examine, HARMLESS, type Suspect, withExecuted } from '../../session/suspect.js';
import { doGroundwork, needsGroundwork, objection } from './clearance.js';
import { Decliner } from './decliner.js';
import { learnReading } from './literals.js';
import type { LongText } from './long-text.js';
import { Rider } from './multiplex/rider.js';
import { Requests } from './requests.js';
import type { ClientSession } from './session.js';
import { settle } from './settlement.js';

/** A request that we refuse is replaced by a syntax error, so the transaction fails as it should. */
const REFUSED_TEXT = 'scrampool refused this statement';
const REFUSED_QUERY = query(REFUSED_TEXT);
const REFUSED_PARSE = parse(`${OWN_PREFIX}refused`, REFUSED_TEXT);

const CHANGES_SETTINGS = Mark.Setting | Mark.LocalSetting | Mark.Reset | Mark.Procedure;
const SESSION_MODE_GROUNDWORK = Mark.NeedsDatabase;

/**
 * Decides, for each of a client's messages, whether it goes to the server now, waits, or fails.
 *
 * A message that waits is offered again from the start, so every step either changes nothing or
 * notes that it is done.
 */
export class Forwarder implements FrameSink {
  /** A setting may have changed that decides what literals mean, or even how text is scanned. */
  readingInDoubt = false;
  dialectInDoubt = false;
  /** Others have been waiting for a server while this client had one. */
  yields = false;
  /** Scans the rest of the message that is streaming. */
  longText: LongText | undefined;

  private readonly requests: Requests;
  /** For the message at hand: its text's findings, and whether its groundwork is done. */
  private findings: Suspect | undefined;
  private cleared = false;
  private streamsToServer = false;
  private decliner: Decliner | undefined;

  constructor(private readonly client: ClientSession) {
    this.requests = new Requests(client);
  }

  get dialect(): Dialect {
    const { session, membership } = this.client;
    return session.dialectWith(membership.pool.settings.pool.stateful_functions);
  }

  headSize(type: number, size: number): number {
    return requestHeadSize(type, size);
  }

  onFrame(type: number, buffer: Buffer, start: number, end: number, size: number): boolean {
    const { client } = this;
    if (client.phase !== 'serving' || client.lease.busy) return false;
    this.streamsToServer = false;
    const taken = client.rider?.convoy
      ? this.board(client.rider, buffer, start, end)
      : this.take(type, buffer, start, end, size);
    if (!taken) return false;
    this.findings = undefined;
    this.cleared = client.lease.flushed = false;
    return true;
  }

  onPiece(buffer: Buffer, start: number, end: number, last: boolean): void {
    const { server } = this.client.lease;
    if (!this.streamsToServer || !server) return;
    this.longText?.feed(buffer, start, end, last);
    server.sendMore(buffer, start, end);
    if (!last) return;
    this.longText = undefined;
    // Its answer may have come while it was still streaming.
    if (server.replies.empty) this.client.lease.advance();
  }

  /** Fails all that the client has sent and no server has seen: a BEGIN must not fail alone. */
  declineQueued(reason: Refusal): void {
    (this.decliner ??= new Decliner(this.client)).declineQueued(reason);
  }

  endTransaction(): void {
    this.readingInDoubt = this.dialectInDoubt = this.yields = false;
    this.requests.forgetPortals();
  }

  /** What a Query or Bind is suspected of, once it may be sent. Until then, undefined. */
  clear(server: ServerConnection, found: Suspect): Suspect | undefined {
    const { client } = this;
    if (found.marks === 0 && !client.listening?.hasTentative) return found;
    const { session, lease } = client;
    const travels = client.mode !== 'session';
    const suspect = withExecuted(found, (name) => session.statements.get(name)?.source.suspect);
    if (this.cleared) return suspect;
    // A failed transaction refuses all that has a mark, and says so best itself.
    if (server.replies.failed && found.statements === 1) return HARMLESS;
    // A statement that is still being prepared or closed may or may not come to exist.
    if (travels && suspect.marks & Mark.NamedStatement && !lease.quiet(server)) return undefined;
    lease.verdict = travels ? objection(client, suspect) : undefined;
    if (lease.verdict) return undefined;
    const needed = travels
      ? needsGroundwork(client, server, suspect)
      : suspect.marks & SESSION_MODE_GROUNDWORK;
    if (!needed) return suspect;
    this.groundwork(server, () => doGroundwork(client, server, suspect));
    return undefined;
  }

  /** Has the task run once before the message at hand. True when it has. */
  groundwork(server: ServerConnection, task: () => Promise<void>): boolean {
    if (this.cleared) return true;
    return this.client.lease.before(server, async () => {
      await task();
      this.cleared = true;
    });
  }

  /** Notes that a marked statement is about to run. Returns its watcher, if the next must wait for it. */
  note(server: ServerConnection, suspect: Suspect, outcome?: Outcome): Outcome | undefined {
    const { lease, mode, listening } = this.client;
    const { marks, effects } = suspect;
    lease.suspicions.add(suspect);
    if (marks & (Mark.Load | Mark.RandomSeed)) server.spent = true;
    if (marks & (Mark.TempObject | Mark.TempUse)) server.usedTemp = true;
    if (marks & CHANGES_SETTINGS) this.readingInDoubt = true;
    const heard = mode === 'session' ? 0 : Mark.Listen | (listening ? Mark.Notify : 0);
    let awaited = (marks & (Mark.Reset | heard)) !== 0;
    for (const effect of effects) {
      if (effect.kind === 'set' || effect.kind === 'reset') {
        const name = effect.name ?? 'client_encoding';
        this.dialectInDoubt ||=
          name === 'client_encoding' || name === 'standard_conforming_strings';
      }
      awaited ||= mode !== 'session' && (effect.kind === 'prepare' || effect.kind === 'deallocate');
    }
    if (!awaited) return undefined;
    return (lease.unsettled = outcome ?? new Outcome(suspect));
  }

  private take(type: number, buffer: Buffer, start: number, end: number, size: number): boolean {
    const { client } = this;
    const { lease } = client;
    if (type === Frontend.Terminate) return this.leave();
    if (lease.server?.replies.full) return this.holdBack(lease.server);
    if (needsNoAnswer(type)) {
      // With nothing outstanding a server would ignore it too.
      if (lease.server?.replies.empty === false) lease.server.send(buffer, start, end);
      this.streamsToServer = end - start < size && lease.server?.replies.empty === false;
      return true;
    }
    if (this.decliner?.takes(type)) return true;
    if (lease.server && type !== Frontend.Sync) {
      if (lease.verdict) return this.refuse(lease.server, type);
      if (lease.server.replies.skipping) return true;
      if (!this.mayFollow(lease.server, type)) return false;
    }
    // A client that does not read must not pile up the answers to further transactions.
    if (!lease.server && client.link.congested && !client.link.closed) return false;
    this.findings ??= this.inspect(type, buffer, start, end, size);
    if (
      !lease.server &&
      (this.joinsConvoy(this.findings, buffer, start) || !lease.acquire(this.findings))
    )
      return false;

    const server = lease.server!;
    lease.probeFailed = false;
    // After a Query or FunctionCall in a batch, PostgreSQL 18 can say that it is idle when it is not.
    if (server.replies.batchOpen && type !== Frontend.Sync && endsInReady(type)) lease.dirty = true;
    client.meter.startQuery();
    if (!this.requests.send(server, this.findings, buffer, start, end, size)) {
      return lease.verdict !== undefined && !lease.busy && this.refuse(server, type);
    }
    this.streamsToServer = true;
    return true;
  }

  private holdBack(server: ServerConnection): boolean {
    if (!server.replies.awaitsCopyData) return this.client.lease.quiet(server);
    throw new Refusal('54000', 'too many unanswered requests during COPY', {
      detail: `scrampool follows at most ${MAX_OUTSTANDING} for one client.`,
    });
  }

  private joinsConvoy(found: Suspect, buffer: Buffer, start: number): boolean {
    const { client } = this;
    const { multiplexing, session_state } = client.membership.pool.settings.pool;
    if (!multiplexing || session_state === 'reset' || client.mode === 'session') return false;
    return (client.rider ??= new Rider(client)).join(found, buffer, start, client.input.available);
  }

  /** Sends a message of the read that waited in a convoy. All else waits until that is answered. */
  private board(rider: Rider, buffer: Buffer, start: number, end: number): boolean {
    const server = rider.boarding;
    if (
      !server ||
      !this.requests.send(server, this.findings ?? HARMLESS, buffer, start, end, end - start)
    )
      return false;
    if (endsInReady(buffer[start]!)) rider.boarding = undefined;
    return true;
  }

  /** Whether a request may go behind those that the server already has. */
  private mayFollow(server: ServerConnection, type: number): boolean {
    const { client } = this;
    const { lease } = client;
    const { replies } = server;
    if (replies.awaitsCopyData) return true;
    if (lease.unsettled) return lease.before(server, () => settle(client, server));
    if (replies.atRest) {
      this.readingInDoubt = this.dialectInDoubt = false;
    } else if (this.dialectInDoubt && (type === Frontend.Query || type === Frontend.Parse)) {
      return lease.before(server, () => learnReading(client, server));
    } else if (!replies.batchOpen) {
      // A pipeline that never runs dry would keep its server for ever.
      const mustEnd =
        client.mode === 'statement' ||
        client.dismissal ||
        this.yields ||
        !client.membership.mayKeep(server) ||
        // What the last batch committed is heard before the next one can UNLISTEN.
        (client.listening && lease.suspicions.marks & (Mark.Listen | Mark.Notify));
      if (mustEnd && client.mode !== 'session') return lease.quiet(server);
    }
    return true;
  }

  private inspect(type: number, buffer: Buffer, start: number, end: number, size: number): Suspect {
    if (end - start < size) return HARMLESS;
    if (type === Frontend.Query)
      return examine(
        this.dialect,
        buffer,
        start + HEADER_SIZE,
        Math.max(end - 1, start + HEADER_SIZE),
      );
    if (type !== Frontend.Parse) return HARMLESS;
    const text = terminatorOf(buffer, start + HEADER_SIZE, end) + 1;
    const textEnd = text === 0 ? -1 : terminatorOf(buffer, text, end);
    return textEnd < 0 ? HARMLESS : examine(this.dialect, buffer, text, textEnd);
  }

  private refuse(server: ServerConnection, type: number): true {
    const { client } = this;
    const verdict = client.lease.verdict!;
    client.lease.verdict = undefined;
    client.meter.startQuery();
    if (server.replies.skipping) {
      // One of our own statements has already failed the client's batch.
      client.lease.suspicions.disturbed = true;
      client.send(errorResponse('ERROR', verdict));
      // A Query has no Sync behind it, and this one finds nothing left to commit.
      if (endsInReady(type)) server.sendMessage(SYNC);
    } else {
      if (type === Frontend.Query) client.session.unnamed = undefined;
      if (endsInReady(type)) server.statements.unnamed = undefined;
      server.sendMessage(endsInReady(type) ? REFUSED_QUERY : REFUSED_PARSE, {
        own: false,
        onError: () => verdict,
      });
    }
    return true;
  }

  private leave(): boolean {
    const { lease } = this.client;
    if (lease.server && !lease.server.replies.awaitsCopyData && !lease.quiet(lease.server))
      return false;
    // Having said goodbye, it sends nothing more, so there is no close of its own to wait for.
    outbox.flush();
    if (this.client.link.queuedBytes === 0) this.client.link.destroy();
    this.client.end();
    return true;
  }
}

function needsNoAnswer(type: number): boolean {
  return (
    type === Frontend.CopyData ||
    type === Frontend.Flush ||
    type === Frontend.CopyDone ||
    type === Frontend.CopyFail
  );
}
