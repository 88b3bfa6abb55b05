// A connection up to its startup packet: a balancer's PROXY header (`readBalancerHeader`), then TLS
// (`readGreeting`). `LoginAttempt` holds the connection's state until the login ends.

import { setTimeout as sleep } from 'node:timers/promises';
import { networkOf, type Penalty } from '../auth/throttle.js';
import { NO_BYTES, type ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import { turns } from '../base/turns.js';
import type { LoginMethod } from '../clients/client.js';
import { CONSOLE_DATABASES } from '../config/resolve.js';
import { anyOf } from '../net/addresses.js';
import type { LinkAddresses } from '../net/link.js';
import { readProxyHeader, type ProxiedAddresses } from '../net/proxy-protocol.js';
import { LinkReader } from '../net/reader.js';
import type { SocketLink } from '../net/socket-link.js';
import { acceptTls, type TlsIdentity, type TlsSession } from '../net/tls-accept.js';
import {
  ForeignProtocol,
  parseStartupPacket,
  startupBodySize,
  type CancelRequest,
  type Startup,
} from '../protocol/startup-packet.js';
import type { LoginSettings } from './settings.js';

const isLoopback = anyOf(['127.0.0.0/8', '::1']);

/** One connection, from its acceptance until it is handed over or closed. */
export class LoginAttempt {
  readonly connectedAt = now();
  readonly deadline: number;
  readonly reader: LinkReader;
  addresses: LinkAddresses;
  tls: TlsSession | undefined;
  /** Known once the startup packet has come. Until then, the peer is owed no error message. */
  names: { readonly user: string; readonly database: string } | undefined;
  /** The startup packet's `application_name`, for the log of a login that fails. */
  application: ByteString | undefined;
  method: LoginMethod | undefined;
  /** Set if the connection began with a PROXY header. A balancer may not know the client's address. */
  private balancer: { readonly address: string; readonly namedClient: boolean } | undefined;
  /** The login is for the console, which waits for no outage of a credential source. */
  forConsole = false;
  /** The HBA rule that applied. */
  rule: string | undefined;

  /** Why the login was given up. */
  aborted: Error | undefined;

  private controller: AbortController | undefined;
  private unsent = NO_BYTES;

  constructor(
    readonly id: number,
    readonly link: SocketLink,
    /** The settings that were in force when the client connected. */
    readonly settings: LoginSettings,
  ) {
    this.deadline = this.connectedAt + (settings.config.listen.login_timeout || Infinity);
    this.addresses = link.addresses();
    this.reader = new LinkReader(link);
  }

  /** Made on demand: a signal keeps all that its listeners reach alive until a full collection. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.aborted) this.controller.abort(this.aborted);
    return this.controller.signal;
  }

  /** The client's network, by which logins take turns and are throttled. */
  get origin(): string {
    return networkOf(this.addresses.address);
  }

  /** Whether what the client sends is encrypted, or crosses no network on its whole way here. */
  get confidential(): boolean {
    const { tls, addresses, balancer } = this;
    if (tls || addresses.address === 'unix') return true;
    if (balancer && !(balancer.namedClient && isLoopback(balancer.address))) return false;
    return isLoopback(addresses.address);
  }

  /** Takes the addresses of a PROXY header. */
  noteBalancer(client: ProxiedAddresses | undefined): void {
    this.balancer = { address: this.addresses.address, namedClient: client !== undefined };
    this.addresses = { ...this.addresses, ...client };
  }

  noteTls(session: TlsSession): void {
    this.tls = session;
    this.addresses = { ...this.addresses, tls: this.link.addresses().tls };
  }

  noteStartup(user: string, database: string, { settings }: Startup): void {
    this.application = settings.findLast(([name]) => name === 'application_name')?.[1];
    this.names = { user, database };
    this.forConsole = CONSOLE_DATABASES.includes(database);
  }

  noteRule(source: string): void {
    this.rule = source;
  }

  noteMethod(method: LoginMethod): void {
    this.method = method;
  }

  /** Keeps the message for the next write. */
  queue(message: Buffer): void {
    this.unsent = this.unsent.length === 0 ? message : Buffer.concat([this.unsent, message]);
  }

  send(message: Buffer): void {
    this.queue(message);
    this.link.write(this.takeUnsent());
  }

  takeUnsent(): Buffer {
    const { unsent } = this;
    this.unsent = NO_BYTES;
    return unsent;
  }

  /** Waits, but leaves half of the time to the deadline, so a penalty never fails a login. */
  async serve(penalty: Penalty): Promise<void> {
    try {
      const ms = Math.max(0, Math.min(penalty.ms, (this.deadline - now()) / 2));
      await sleep(ms, undefined, { signal: this.signal });
    } catch {
      throw this.signal.reason;
    } finally {
      penalty.end();
    }
  }

  /** Makes whatever the login is waiting for fail. */
  abort(reason: Error): void {
    this.aborted ??= reason;
    this.reader.interrupt(reason);
    this.controller?.abort(reason);
    if (!this.names || !(reason instanceof PgError)) this.link.destroy();
  }
}

/** A step that took less than this was answered from a cache, and is still in its read's turn. */
const WAIT_MS = 1;

/** A burst of logins may all have waited for one answer, and must not all go on in the same round. */
export function takeTurnAfterWait(askedAt: number): Promise<void> | undefined {
  return now() - askedAt < WAIT_MS ? undefined : turns.next('logins');
}

const TLS_HANDSHAKE = 0x16;
const YES = Buffer.from('S');
const NO = Buffer.from('N');
const NOTHING_SETTLED = { ssl: false, gss: false };
const PROXY_SIGNATURES = ['PROX', '\r\n\r\n'];

/**
 * Takes the client's address from a balancer's header. Replicas may be in the trusted network too, so
 * a cancel request may come without one, and is returned.
 */
export async function readBalancerHeader(
  attempt: LoginAttempt,
): Promise<CancelRequest | undefined> {
  const { reader } = attempt;
  if ((await reader.peek(1))[0] !== 0) {
    attempt.noteBalancer(await readProxyHeader(reader));
    return undefined;
  }
  const size = startupBodySize((await reader.read(4)).readInt32BE());
  const packet = parseStartupPacket(await reader.read(size), NOTHING_SETTLED);
  if (packet.kind === 'cancel') return packet;
  throw new PgError('08P01', 'a PROXY protocol header is required from this address', {
    operatorNote: 'connect through the balancer, or narrow listen.proxy_protocol.trusted',
  });
}

/** Settles encryption, and returns the packet that says what the client wants. */
export async function readGreeting(attempt: LoginAttempt): Promise<Startup | CancelRequest> {
  const { reader } = attempt;
  const settled = { ...NOTHING_SETTLED };
  let header = await reader.read(4);
  if (header[0] === TLS_HANDSHAKE) {
    const identity = identityFor(attempt);
    if (!identity)
      throw new ForeignProtocol('the client began with TLS, and listen.tls is not set');
    await startTls(attempt, identity, Buffer.concat([header, reader.takeBuffered()]));
    header = await reader.read(4);
  } else if (header[0] !== 0 && PROXY_SIGNATURES.includes(header.toString('latin1'))) {
    throw new ForeignProtocol(
      'a PROXY protocol header is not expected here; see listen.proxy_protocol.trusted',
    );
  }

  for (; ; header = await reader.read(4)) {
    const body = await reader.read(startupBodySize(header.readInt32BE()));
    const packet = parseStartupPacket(body, settled);
    if (packet.kind === 'startup' || packet.kind === 'cancel') return packet;

    settled[packet.kind] = true;
    const identity = packet.kind === 'ssl' && !attempt.tls ? identityFor(attempt) : undefined;
    if (reader.buffered > 0) {
      // After a yes the peer would take our error for the start of a handshake.
      if (!identity) attempt.queue(NO);
      throw sentAhead(packet.kind === 'ssl' ? 'SSL' : 'GSSAPI encryption');
    }
    attempt.send(identity ? YES : NO);
    if (identity) {
      settled.gss = true;
      await startTls(attempt, identity);
    }
  }
}

/** As in PostgreSQL, a unix socket has no TLS. */
function identityFor({ addresses, settings }: LoginAttempt): TlsIdentity | undefined {
  return addresses.address === 'unix' ? undefined : settings.tls?.current;
}

async function startTls(
  attempt: LoginAttempt,
  identity: TlsIdentity,
  directHello?: Buffer,
): Promise<void> {
  const { link, reader } = attempt;
  // OpenSSL works as soon as it has bytes. Bytes that come through the reader have waited for their turn.
  if (!directHello) await reader.peek(1);
  attempt.noteTls(await acceptTls(link, identity, directHello, reader.takeBuffered()));
}

function sentAhead(request: string): PgError {
  return new PgError('08P01', `received unencrypted data after ${request} request`, {
    detail: 'Either the client is faulty, or someone between it and the server added that data.',
  });
}
