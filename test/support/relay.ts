import net from 'node:net';
import { LOOPBACK } from '../../tools/system/ports.js';
import { defer } from './cleanup.js';
import type { Address } from './clients.js';
import { Inbox, type Message } from './messages.js';
import { listen } from './wire.js';

export type Direction = 'toServer' | 'toClient';
type Fault = 'cut' | 'stall';

const TLS_HANDSHAKE = 0x16;
const ENCRYPTION_REQUESTS = [80877103, 80877104];

/** One connection through a relay. Nothing is recorded once it turns to TLS. */
export class RelayedLink {
  /** The startup packet has the type ''. */
  readonly messages: Record<Direction, Message[]> = { toServer: [], toClient: [] };
  /** How many reads each direction took. */
  readonly chunks = { toServer: 0, toClient: 0 };
  /** How often the client's side began to send after an answer, or at first: its round trips. */
  flights = 0;
  private lastDirection: Direction = 'toClient';
  private readonly inboxes = { toServer: new Inbox(), toClient: new Inbox() };
  private readonly planned: Partial<Record<Direction, { bytes: number; fault: Fault }>> = {};
  private phase: 'startup' | 'negotiating' | 'typed' | 'opaque';
  private stalled = false;

  constructor(
    readonly client: net.Socket,
    readonly server: net.Socket,
    record: boolean,
  ) {
    this.phase = record ? 'startup' : 'opaque';
    this.forward(client, server, 'toServer');
    this.forward(server, client, 'toClient');
  }

  get open() {
    return !this.client.destroyed && !this.server.destroyed;
  }

  cut() {
    this.client.destroy();
    this.server.destroy();
  }

  /** Passes nothing on, not even a close. Destroy one socket as well for a half-open link. */
  stall() {
    this.stalled = true;
    this.client.pause();
    this.server.pause();
  }

  resume() {
    this.stalled = false;
    this.client.resume();
    this.server.resume();
    if (this.client.destroyed || this.client.readableEnded) this.server.end();
    if (this.server.destroyed || this.server.readableEnded) this.client.end();
  }

  /** Lets this many more bytes through in one direction, then cuts or stalls the link. */
  failAfter(bytes: number, direction: Direction, fault: Fault = 'cut') {
    this.planned[direction] = { bytes, fault };
  }

  private forward(from: net.Socket, to: net.Socket, direction: Direction) {
    from.on('data', (chunk: Buffer) => {
      const plan = this.planned[direction];
      const passed = chunk.subarray(0, plan?.bytes);
      this.chunks[direction]++;
      if (direction === 'toServer' && this.lastDirection === 'toClient') this.flights++;
      this.lastDirection = direction;
      this.record(direction, passed);
      if (!to.write(passed)) from.pause();
      if (!plan || (plan.bytes -= passed.length) > 0) return;
      delete this.planned[direction];
      this.stall();
      if (plan.fault === 'cut') to.write('', () => this.cut());
      else if (passed.length < chunk.length) from.unshift(chunk.subarray(passed.length));
    });
    to.on('drain', () => this.stalled || from.resume());
    from.on('error', () => {});
    from.on('end', () => this.stalled || to.end());
    from.on('close', () => this.stalled || to.destroySoon());
  }

  private record(direction: Direction, chunk: Buffer) {
    if (this.phase === 'startup' && chunk[0] === TLS_HANDSHAKE) this.phase = 'opaque';
    if (this.phase === 'opaque' || chunk.length === 0) return;
    if (this.phase === 'negotiating' && direction === 'toClient') {
      this.phase = chunk.toString('latin1') === 'N' ? 'startup' : 'opaque';
      return;
    }
    const inbox = this.inboxes[direction];
    inbox.push(chunk);
    for (;;) {
      const typed = direction === 'toClient' || this.phase === 'typed';
      const message = inbox.takeMessage(typed);
      if (!message) return;
      const code = message.body.length === 4 ? message.body.readInt32BE() : 0;
      if (!typed) this.phase = ENCRYPTION_REQUESTS.includes(code) ? 'negotiating' : 'typed';
      if (this.phase !== 'negotiating') this.messages[direction].push(message);
    }
  }
}

/** A TCP relay to put between two parties, to watch or to break what passes. */
export class Relay {
  host: string = LOOPBACK;
  port = 0;
  /** Every link so far, oldest first. */
  readonly links: RelayedLink[] = [];
  /** What happens to new connections. */
  mode: 'pass' | 'stall' | 'refuse' = 'pass';
  onLink: (link: RelayedLink) => void = () => {};

  constructor(public target: Address) {}

  /** The messages of all links, one link after another. */
  messages(direction: Direction = 'toServer') {
    return this.links.flatMap((link) => link.messages[direction]);
  }

  get flights() {
    return this.links.reduce((sum, link) => sum + link.flights, 0);
  }

  /** Forgets what was recorded. */
  clear() {
    for (const { messages, chunks } of this.links) {
      messages.toServer.length = messages.toClient.length = chunks.toServer = chunks.toClient = 0;
    }
  }

  /** Cuts the present links. */
  cut() {
    for (const link of this.links) link.cut();
  }

  /** Stalls the present links and new ones. */
  stall() {
    this.mode = 'stall';
    for (const link of this.links) link.stall();
  }

  /** Cuts the present links and resets new ones. */
  refuse() {
    this.mode = 'refuse';
    this.cut();
  }

  resume() {
    this.mode = 'pass';
    for (const link of this.links) link.resume();
  }
}

interface RelayOptions {
  readonly record?: boolean;
  readonly at?: Address;
  /** A second loopback address, with the same port. */
  readonly alsoAt?: string;
}

export async function startRelay(
  target: Address,
  { record = true, at, alsoAt }: RelayOptions = {},
) {
  const relay = new Relay(target);
  const accept = (client: net.Socket) => {
    if (relay.mode === 'refuse') return void client.on('error', () => {}).resetAndDestroy();
    const { host, port } = relay.target;
    const server = net.connect({ host, port, noDelay: true, allowHalfOpen: true });
    const link = new RelayedLink(client, server, record);
    relay.links.push(link);
    if (relay.mode === 'stall') link.stall();
    relay.onLink(link);
  };
  Object.assign(relay, await listen(accept, { allowHalfOpen: true }, at));
  if (alsoAt) await listen(accept, { allowHalfOpen: true }, { host: alsoAt, port: relay.port });
  defer(() => relay.cut());
  return relay;
}

/** The proxy sends one about once a second, whatever its clients do. */
export function isCatalogCheck({ body }: Message) {
  return body.includes('txid_current_snapshot');
}
