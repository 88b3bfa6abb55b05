// Sits on one leg of the proxy and changes the messages that pass, so that a sound proxy looks like a
// faulty one from outside. It understands no TLS.

import net from 'node:net';
import { type Address, defer, frame, Inbox, listen, type Message } from '../support/index.js';

/** What passes in place of a message. Undefined lets the message itself pass. */
export type Rewrite = (message: Message) => readonly Message[] | undefined | void;

/** What happens on one connection. */
export interface Tampering {
  readonly toServer?: Rewrite;
  readonly toClient?: Rewrite;
  /** Runs in place of passing on the client's close. */
  readonly onClientClose?: () => void;
  /** How long the connection waits before anything passes. */
  readonly delayMs?: number;
}

export interface ShimLink {
  readonly client: net.Socket;
  readonly server: net.Socket;
}

export type Tamper = (link: ShimLink) => Tampering;

export class Shim {
  /** Applies to the connections that are opened from now on. */
  tamper: Tamper | undefined;
  private readonly sockets = new Set<net.Socket>();

  start(target: Address) {
    defer(() => this.cut());
    return listen((client) => this.accept(client, target));
  }

  cut() {
    for (const socket of this.sockets) socket.destroy();
  }

  private accept(client: net.Socket, { host, port }: Address) {
    const server = net.connect({ host, port, noDelay: true });
    const { toServer, toClient, onClientClose, delayMs } = this.tamper?.({ client, server }) ?? {};
    for (const socket of [client, server]) {
      this.sockets.add(socket);
      socket.on('error', () => {}).on('close', () => this.sockets.delete(socket));
    }
    client.on('close', onClientClose ?? (() => server.destroySoon()));
    server.on('close', () => client.destroySoon());
    setTimeout(() => forward(client, server, toServer, false), delayMs);
    forward(server, client, toClient, true);
  }
}

function forward(from: net.Socket, to: net.Socket, rewrite: Rewrite | undefined, typed: boolean) {
  if (!rewrite) return void from.pipe(to, { end: false });
  const inbox = new Inbox();
  from.on('data', (chunk: Buffer) => {
    inbox.push(chunk);
    const passing: Message[] = [];
    // Only a client's first message has no type.
    for (let message; (message = inbox.takeMessage(typed)); typed = true) {
      passing.push(...(rewrite(message) ?? [message]));
    }
    to.write(Buffer.concat(passing.map(({ type, body }) => frame(type, body))));
  });
}
