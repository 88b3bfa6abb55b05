import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import type { Link } from '../../src/net/link.js';
import { SocketLink } from '../../src/net/socket-link.js';
import { acceptTls, loadTlsIdentity } from '../../src/net/tls-accept.js';
import { defer, listen, type Certificate } from '../support/index.js';

export function listenTls({ certFile, keyFile }: Certificate, more = {}) {
  const defaults = { mode: 'require', require_client_cert: false, min_version: 'TLSv1.2' } as const;
  return { ...defaults, cert_file: certFile, key_file: keyFile, ...more };
}

/** An accepted link, and the socket at its other end. */
export async function linkPair(Link = SocketLink) {
  let accept: (socket: net.Socket) => void = () => {};
  const accepted = new Promise<net.Socket>((resolve) => (accept = resolve));
  const { host, port } = await listen(accept, { pauseOnConnect: true });
  const peer = net.connect({ host, port, noDelay: true, allowHalfOpen: true });
  peer.on('error', () => {});
  const socket = await accepted;
  const link = new Link(socket);
  defer(() => {
    link.destroy();
    peer.destroy();
  });
  return { link, peer, socket };
}

export async function securePair(certificate: Certificate, Link = SocketLink) {
  const { link, peer: socket } = await linkPair(Link);
  const peer = tls.connect({ socket, rejectUnauthorized: false }).on('error', () => {});
  const identity = loadTlsIdentity(listenTls(certificate));
  await Promise.all([acceptTls(link, identity), once(peer, 'secureConnect')]);
  return { link, peer };
}

/** Becomes the link's handler, and keeps what it is told. */
export function record(link: Link) {
  const seen = { chunks: [] as Buffer[], size: 0, drains: 0, closes: [] as (Error | undefined)[] };
  link.handler = {
    onData(buffer, start, end) {
      seen.chunks.push(Buffer.from(buffer.subarray(start, end)));
      seen.size += end - start;
    },
    onDrain: () => seen.drains++,
    onClose: (error) => seen.closes.push(error),
  };
  return Object.assign(seen, { text: () => Buffer.concat(seen.chunks).toString() });
}

export function collect(socket: net.Socket) {
  const chunks: Buffer[] = [];
  socket.on('data', (chunk: Buffer) => chunks.push(chunk)).resume();
  return once(socket, 'end').then(() => Buffer.concat(chunks));
}
