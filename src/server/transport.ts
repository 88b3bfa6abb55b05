// A connection to a server before its startup packet: `Transport.open` connects, and `secure` starts
// TLS. `sendCancel` sends a cancel request the same way.

import { untilAborted } from '../base/abort.js';
import { messageOf } from '../base/errors.js';
import { isSocketDirectory } from '../config/address.js';
import type { ServerTls } from '../config/model.js';
import { resolveName } from '../net/dns-cache.js';
import { LinkClosedError, LinkReader, type Message } from '../net/reader.js';
import { SocketLink } from '../net/socket-link.js';
import { dial, tuneSocket } from '../net/sockets.js';
import { connectTls, contextToward, type ServerTlsSession } from '../net/tls-connect.js';
import { tlsReason } from '../net/tls.js';
import { Reply } from '../protocol/codes.js';
import { cancelRequest, SSL_REQUEST } from '../protocol/startup-packet.js';
import { parseError } from '../protocol/replies.js';
import type { Endpoint } from './endpoint.js';
import { asFailure, refusedBy, tlsFailure, unreachable, violation } from './failure.js';

const MAX_LOGIN_MESSAGE_BYTES = 65_535;

export type Encryption = 'none' | 'if-offered' | 'required';

/** A connection to a server, before any startup packet. */
export class Transport {
  readonly reader: LinkReader;
  tls: ServerTlsSession | undefined;
  handshakeFailed = false;

  private constructor(
    readonly link: SocketLink,
    /** With only the address that answered. */
    readonly endpoint: Endpoint,
    private readonly signal: AbortSignal,
  ) {
    this.reader = new LinkReader(link, signal);
  }

  static async open(endpoint: Endpoint, signal: AbortSignal): Promise<Transport> {
    const addresses = await addressesToTry(endpoint, signal);
    try {
      const { socket, address } = await dial(addresses, endpoint.port, signal);
      tuneSocket(socket, endpoint.keepAliveMs);
      return new Transport(new SocketLink(socket), { ...endpoint, addresses: [address] }, signal);
    } catch (error) {
      signal.throwIfAborted();
      throw unreachable(messageOf(error));
    }
  }

  async secure(encryption: Encryption, settings: ServerTls): Promise<void> {
    if (encryption === 'none') return;
    this.link.write(SSL_REQUEST);
    const answer = (await this.reader.read(1)).toString('latin1');
    // Its text is not read: nothing shows yet that it comes from the server (CVE-2024-10977).
    if (answer === 'E') throw unreachable('the server answered the request for TLS with an error');
    if (answer !== 'S' && answer !== 'N') {
      throw violation('what listens there does not answer like PostgreSQL');
    }
    if (this.reader.buffered > 0) {
      throw violation('unencrypted bytes came behind the answer to our request for TLS');
    }
    if (answer === 'N') {
      if (encryption === 'if-offered') return;
      throw tlsFailure('the server does not offer TLS: turn on ssl there, or change tls.mode');
    }
    try {
      const context = await contextToward(settings);
      const session = connectTls(this.link, this.endpoint.host, settings, context);
      this.tls = await untilAborted(session, this.signal);
    } catch (cause) {
      this.signal.throwIfAborted();
      this.handshakeFailed = true;
      const fail = isDropped(cause) ? unreachable : tlsFailure;
      throw fail(`the TLS handshake failed: ${tlsReason(cause)}`, cause);
    }
  }

  /** The next message of a login. An error is thrown. */
  async readReply(): Promise<Message> {
    const [type, lengthOrText] = await this.reader.peek(2);
    // A postmaster that cannot fork says so in protocol 2, where text follows the type at once.
    if (type === Reply.Error && lengthOrText !== 0) {
      throw unreachable('the server could not start a process for the connection; see its log');
    }
    const reply = await this.reader.readMessage(MAX_LOGIN_MESSAGE_BYTES);
    if (type === Reply.Error) throw refusedBy(parseError(reply.body));
    return reply;
  }
}

/** As when the server restarts, which says nothing against our TLS settings. */
function isDropped(error: unknown): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return error instanceof LinkClosedError || code === 'ECONNRESET' || code === 'EPIPE';
}

async function addressesToTry(endpoint: Endpoint, signal: AbortSignal): Promise<readonly string[]> {
  if (endpoint.addresses.length > 0) return endpoint.addresses;
  if (isSocketDirectory(endpoint.host)) return [endpoint.host];
  return untilAborted(resolveName(endpoint.host), signal);
}

/** The way that a session's own connection took, so that its key is never less protected. */
export interface CancelRoute {
  readonly endpoint: Endpoint;
  readonly encryption: Encryption;
  readonly tls: ServerTls;
}

/** The server closes the connection once it has signalled the backend. */
export async function sendCancel(
  { endpoint, encryption, tls }: CancelRoute,
  backendKeyData: Buffer,
  signal: AbortSignal,
): Promise<void> {
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(endpoint, signal);
    await transport.secure(encryption, tls);
    if (transport.link.closed) throw new LinkClosedError();
    transport.link.write(cancelRequest(backendKeyData));
    await transport.reader.read(1).then(
      () => Promise.reject(violation('the server answered a cancel request')),
      (error: unknown) => {
        if (!(error instanceof LinkClosedError) || error.cause) throw error;
      },
    );
  } catch (error) {
    throw asFailure(error, signal).noting((note) => `cancel at ${endpoint.label}: ${note}`);
  } finally {
    transport?.link.destroy();
  }
}
