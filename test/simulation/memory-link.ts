import type { Link, LinkAddresses, LinkHandler } from '../../src/net/link.js';

export const ADDRESSES: LinkAddresses = {
  address: '127.0.0.1',
  port: 5432,
  localAddress: '127.0.0.1',
  localPort: 6432,
  tls: undefined,
};

/** The link that stands in for each socket that the proxy accepts. */
export const LINKS_BY_SOCKET = new WeakMap<object, MemoryLink>();

/** A link on which nothing arrives, and nothing closes, until the schedule says so. */
export class MemoryLink implements Link {
  handler: LinkHandler = { onData() {}, onDrain() {}, onClose() {} };
  congested = false;
  closed = false;
  readonly queuedBytes = 0;
  /** What the peer has sent and the proxy has yet to read. */
  inbound: Buffer = Buffer.alloc(0);
  peerClosed = false;
  wasReset = false;

  paused = true;
  bytesRead = 0;
  readLimit = Infinity;
  /** Its handler has been told of its close. */
  gone = false;
  private readonly listeners: ((link: Link) => void)[] = [];

  constructor(private readonly onWrite: (bytes: Buffer) => void) {}

  addresses() {
    return ADDRESSES;
  }

  write(buffer: Buffer, start = 0, end = buffer.length) {
    if (!this.closed) this.onWrite(Buffer.from(buffer.subarray(start, end)));
  }

  pause() {
    this.paused = true;
  }

  resume() {
    this.paused = false;
  }

  end() {
    this.closed = true;
  }

  reset() {
    this.closed = this.wasReset = true;
  }

  destroy() {
    this.closed = true;
  }

  whenClosed(listener: (link: Link) => void) {
    if (this.gone) listener(this);
    else this.listeners.push(listener);
  }

  arrive(...bytes: Buffer[]) {
    this.inbound = Buffer.concat([this.inbound, ...bytes]);
  }

  /** Gives the handler its next event, with at most this many bytes. False if there is none. */
  deliver(most: number) {
    if (this.gone) return false;
    if (this.closed || (this.peerClosed && this.inbound.length === 0)) {
      this.gone = this.closed = true;
      this.handler.onClose(undefined);
      for (const listener of this.listeners) listener(this);
      return true;
    }
    if (this.paused || this.inbound.length === 0) return false;
    const bytes = Buffer.from(this.inbound.subarray(0, most));
    this.inbound = this.inbound.subarray(bytes.length);
    this.bytesRead += bytes.length;
    this.handler.onData(bytes, 0, bytes.length);
    // The real buffer is shared, so whatever kept a view of it would find another link's bytes.
    bytes.fill(0xff);
    return true;
  }

  setCongested(congested: boolean) {
    const drains = this.congested && !congested;
    this.congested = congested;
    if (drains && !this.closed) this.handler.onDrain();
    return drains;
  }
}
