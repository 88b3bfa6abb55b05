import { Refusal } from '../../base/refusal.js';
import { readProxyHeader } from '../../net/proxy-protocol.js';
import { acceptTls } from '../../net/tls-accept.js';
import type { TlsIdentity } from '../../net/tls-identity.js';
import {
  type CancelRequest,
  ForeignProtocol,
  parseStartupPacket,
  type Startup,
  startupBodySize,
} from '../../protocol/startup-packet.js';
import type { Attempt } from './attempt.js';

const TLS_HANDSHAKE = 0x16;
const YES = Buffer.from('S');
const NO = Buffer.from('N');
const NOTHING_SETTLED = { ssl: false, gss: false };
const PROXY_SIGNATURES = ['PROX', '\r\n\r\n'];

/**
 * Takes the client's address from a balancer's header. Replicas may be in the trusted network too, so
 * a cancel request may come without one, and is returned.
 */
export async function readBalancerHeader(attempt: Attempt): Promise<CancelRequest | undefined> {
  const { reader } = attempt;
  if ((await reader.peek(1))[0] !== 0) {
    attempt.addresses = { ...attempt.addresses, ...(await readProxyHeader(reader)) };
    return undefined;
  }
  const size = startupBodySize((await reader.read(4)).readInt32BE());
  const packet = parseStartupPacket(await reader.read(size), NOTHING_SETTLED);
  if (packet.kind === 'cancel') return packet;
  throw new Refusal('08P01', 'a PROXY protocol header is required from this address', {
    operatorNote: 'connect through the balancer, or narrow listen.proxy_protocol.trusted',
  });
}

/** Settles encryption, and returns the packet that says what the client wants. */
export async function readGreeting(attempt: Attempt): Promise<Startup | CancelRequest> {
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
function identityFor({ addresses, settings }: Attempt): TlsIdentity | undefined {
  return addresses.address === 'unix' ? undefined : settings.tls?.current;
}

async function startTls(attempt: Attempt, identity: TlsIdentity, hello?: Buffer): Promise<void> {
  attempt.tls = await acceptTls(attempt.link, identity, hello);
  attempt.addresses = { ...attempt.addresses, tls: attempt.link.addresses().tls };
}

function sentAhead(request: string): Refusal {
  return new Refusal('08P01', `received unencrypted data after ${request} request`, {
    detail: 'Either the client is faulty, or someone between it and the server added that data.',
  });
}
