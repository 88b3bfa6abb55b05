import type { ByteString } from '../../base/bytes.js';
import { Refusal } from '../../base/refusal.js';
import { Frontend, HEADER_SIZE, Subject } from '../../protocol/codes.js';
import { boundValues, describeStatement, terminatorOf } from '../../protocol/requests.js';
import type { ServerConnection } from '../../server/connection.js';
import { Outcome } from '../../session/outcome.js';
import { Mark } from '../../session/scanner/findings.js';
import type { Statement } from '../../session/statement.js';
import { HARMLESS, keep, nameAt, type Suspect, withValues } from '../../session/suspect.js';
import { doGroundwork, objection } from './clearance.js';
import { missingLiterals, prepareLiterals } from './literals.js';
import { LongText } from './long-text.js';
import type { ClientSession } from './session.js';
import {
  closeStatement,
  dropUnnamed,
  parseNamed,
  parseUnnamed,
  refuseOwnName,
  type Route,
  routeNamed,
  routeUnnamed,
  tooLongToKeep,
} from './statement-router.js';

/** How many marked portals, and in session mode marked statements, are followed for one client. */
const MAX_MARKED = 1000;

/** A text that streams by may turn out to ask for a sequence's value, when it is too late to act. */
const MAY_READ_SEQUENCES: Suspect = { ...HARMLESS, marks: Mark.SequenceValue };

/** A FunctionCall names its function by OID: `set_config`, `setseed` and the advisory locks. */
function marksOfFunction(oid: number): number {
  if (oid === 2078) return Mark.Untraceable;
  if (oid === 1599) return Mark.RandomSeed;
  return oid >= 2880 && oid <= 2892 ? Mark.AdvisoryLock | Mark.AdvisoryUnlock : 0;
}

/** Sends each kind of request. Every method returns false, having sent none of it, if it must wait. */
export class Requests {
  private markedPortals: Map<ByteString, Suspect> | undefined;
  /** In session mode statements go to the server as they are, and only their marks are kept. */
  private markedStatements: Map<ByteString, Suspect> | undefined;
  /** The statement that `route` last found. */
  private routed: Statement | undefined;

  constructor(private readonly client: ClientSession) {}

  forgetPortals(): void {
    this.markedPortals = undefined;
  }

  send(
    server: ServerConnection,
    found: Suspect,
    buffer: Buffer,
    start: number,
    end: number,
    size: number,
  ): boolean {
    const body = start + HEADER_SIZE;
    const whole = end - start === size;
    switch (buffer[start]) {
      case Frontend.Query:
        return whole
          ? this.query(server, found, buffer, start, end)
          : this.longQuery(server, buffer, start, end);
      case Frontend.Parse:
        return this.parse(server, found, buffer, start, end, whole);
      case Frontend.Bind:
        return this.bind(server, buffer, start, end, size);
      case Frontend.Execute: {
        const suspect = this.markedPortals?.get(nameFrom(buffer, body, end));
        server.send(buffer, start, end, suspect && this.client.forwarder.note(server, suspect));
        return true;
      }
      case Frontend.Describe:
      case Frontend.Close:
        if (buffer[body] !== Subject.Statement || this.client.mode === 'session') break;
        return this.aboutStatement(server, buffer, start, end);
      case Frontend.FunctionCall: {
        const marks = end - body >= 4 ? marksOfFunction(buffer.readUInt32BE(body)) : 0;
        if (marks === 0) break;
        const suspect = this.client.forwarder.clear(server, { ...HARMLESS, marks });
        if (!suspect) return false;
        this.client.forwarder.note(server, suspect);
      }
    }
    server.send(buffer, start, end);
    return true;
  }

  private query(
    server: ServerConnection,
    found: Suspect,
    buffer: Buffer,
    start: number,
    end: number,
  ): boolean {
    const { forwarder, session } = this.client;
    const suspect = forwarder.clear(server, found);
    if (!suspect) return false;
    const ifSkipped = dropUnnamed(session, server);
    const outcome = suspect.marks === 0 ? undefined : forwarder.note(server, suspect);
    server.send(buffer, start, end, outcome ?? ifSkipped);
    return true;
  }

  private longQuery(server: ServerConnection, buffer: Buffer, start: number, end: number): boolean {
    const { client } = this;
    const { forwarder } = client;
    if (!forwarder.groundwork(server, () => doGroundwork(client, server, MAY_READ_SEQUENCES)))
      return false;
    const outcome = new Outcome(HARMLESS);
    dropUnnamed(client.session, server);
    server.send(buffer, start, end, outcome);
    this.scanRest(buffer, start + HEADER_SIZE, end, (suspect) => {
      const refusal = client.mode === 'session' ? undefined : objection(client, suspect);
      if (refusal) throw refusal;
      outcome.suspect = suspect;
      forwarder.note(server, suspect, outcome);
    });
    return true;
  }

  private parse(
    server: ServerConnection,
    found: Suspect,
    buffer: Buffer,
    start: number,
    end: number,
    whole: boolean,
  ): boolean {
    const { client } = this;
    const { lease } = client;
    const { traffic } = client.membership.pool;
    const nameEnd = stringEnd(buffer, start + HEADER_SIZE, end);
    const name = nameAt(buffer, start + HEADER_SIZE, nameEnd);
    if (!this.canDescribe(server, found)) return false;

    if (client.mode === 'session') {
      if (found.marks !== 0)
        remember((this.markedStatements ??= new Map<ByteString, Suspect>()), name, keep(found));
      else this.markedStatements?.delete(name);
      server.send(buffer, start, end);
      traffic.serverParses++;
    } else if (name === '') {
      // Each text is kept until its answer, which a server holds back while the batch is open.
      if (client.session.unnamed?.burdensome && !lease.quiet(server)) return false;
      const unnamed = parseUnnamed(
        client,
        server,
        whole ? buffer.toString('latin1', start, end) : undefined,
        found,
      );
      server.send(buffer, start, end, unnamed);
      if (!whole) this.scanRest(buffer, nameEnd + 1, end, (suspect) => (unnamed.suspect = suspect));
      traffic.serverParses++;
    } else if (!whole) {
      lease.verdict = tooLongToKeep();
      return false;
    } else {
      const textEnd = stringEnd(buffer, nameEnd + 1, end);
      const text = buffer.toString('latin1', nameEnd + 1, textEnd);
      const types = buffer.toString('latin1', textEnd + 1, end);
      const result = parseNamed(client, server, { name, text, types, suspect: found });
      if (!result) return false;
      if (result === 'as-named') server.send(buffer, start, end);
    }
    traffic.clientParses++;
    return true;
  }

  private bind(
    server: ServerConnection,
    buffer: Buffer,
    start: number,
    end: number,
    size: number,
  ): boolean {
    const { client } = this;
    const portalEnd = stringEnd(buffer, start + HEADER_SIZE, end);
    const nameEnd = stringEnd(buffer, portalEnd + 1, end);
    const name = nameAt(buffer, portalEnd + 1, nameEnd);
    const found = this.suspectOf(name);
    const bound =
      found.marks === 0 ? found : withValues(found, boundValues(buffer, nameEnd + 1, end));
    const suspect = client.forwarder.clear(server, bound);
    const route = suspect && this.route(server, name);
    if (!route) return false;

    if (suspect.marks !== 0 || this.markedPortals) {
      const portal = nameAt(buffer, start + HEADER_SIZE, portalEnd);
      this.markedPortals?.delete(portal);
      if (
        suspect.marks !== 0 &&
        !remember((this.markedPortals ??= new Map<ByteString, Suspect>()), portal, suspect)
      ) {
        client.lease.suspicions.marks |= Mark.Untraceable;
      }
    }
    client.membership.pool.traffic.binds++;
    if (route === 'as-named') {
      server.send(buffer, start, end);
      return true;
    }
    // The bytes are ours until they are flushed, so the new length is written in place.
    buffer.writeInt32BE(size - 1 + route.name.length - (nameEnd - portalEnd - 1), start + 1);
    server.send(buffer, start, portalEnd + 1, this.routed);
    server.sendMore(route.nameBytes, 0, route.nameBytes.length);
    server.sendMore(buffer, nameEnd + 1, end);
    return true;
  }

  private aboutStatement(
    server: ServerConnection,
    buffer: Buffer,
    start: number,
    end: number,
  ): boolean {
    const name = nameFrom(buffer, start + HEADER_SIZE + 1, end);
    if (buffer[start] === Frontend.Close) {
      // A second Close, or a Parse that is still pending, leaves the name's fate open.
      if (this.client.session.statements.get(name)?.closing && !this.client.lease.quiet(server))
        return false;
      server.send(buffer, start, end, closeStatement(this.client, server, name));
      return true;
    }
    const route = this.canDescribe(server, this.suspectOf(name)) && this.route(server, name);
    if (route === 'as-named') server.send(buffer, start, end);
    else if (route) server.sendMessage(describeStatement(route.name), this.routed);
    return route !== false;
  }

  /** Parse and Describe look up the statement that an EXECUTE names, for its result types. */
  private canDescribe(server: ServerConnection, found: Suspect): boolean {
    const { client } = this;
    if (found.marks === 0 || client.mode === 'session') return true;
    const literals = missingLiterals(client, server, found);
    if (!literals.some(({ whole }) => whole)) return true;
    return client.lease.before(server, () => prepareLiterals(client, server, literals));
  }

  private suspectOf(name: ByteString): Suspect {
    const { session, mode } = this.client;
    if (mode === 'session') return this.markedStatements?.get(name) ?? HARMLESS;
    if (name === '') return session.unnamed?.inForce?.suspect ?? HARMLESS;
    const statement = session.statements.get(name);
    if (!statement?.fromSql) return statement?.source.suspect ?? HARMLESS;
    const execute = { kind: 'execute', name, statement: 0, nested: false } as const;
    return { ...HARMLESS, marks: Mark.NamedStatement, effects: [execute] };
  }

  private route(server: ServerConnection, name: ByteString): Route {
    const { client } = this;
    if (client.mode === 'session') return 'as-named';
    if (name === '') return routeUnnamed(client, server) && 'as-named';
    this.routed = client.session.statements.get(name);
    return this.routed ? routeNamed(client, server, this.routed) : refuseOwnName(client, name);
  }

  private scanRest(
    buffer: Buffer,
    start: number,
    end: number,
    onEnd: (suspect: Suspect) => void,
  ): void {
    const { forwarder } = this.client;
    forwarder.longText = new LongText(forwarder.dialect, onEnd);
    forwarder.longText.feed(buffer, start, end, false);
  }
}

function stringEnd(buffer: Buffer, start: number, end: number): number {
  const terminator = terminatorOf(buffer, start, end);
  if (terminator < 0) throw new Refusal('08P01', 'invalid string in message');
  return terminator;
}

function nameFrom(buffer: Buffer, start: number, end: number): ByteString {
  return nameAt(buffer, start, stringEnd(buffer, start, end));
}

function remember(marked: Map<ByteString, Suspect>, name: ByteString, suspect: Suspect): boolean {
  if (marked.size >= MAX_MARKED) return false;
  marked.set(name, suspect);
  return true;
}
