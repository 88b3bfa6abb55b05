// A `Link` is a connection as the rest of the proxy sees it, and a `LinkHandler` gets its events.
// socket-link.ts implements it, outbox.ts joins writes, and reader.ts reads a link with `await`.

/** Receives a link's events. A handler that throws has its link destroyed, with that error. */
export interface LinkHandler {
  /** The bytes are valid only during the call: the buffer may be shared by all links. */
  onData(buffer: Buffer, start: number, end: number): void;
  /** The link was congested, and no longer is. */
  onDrain(): void;
  /** Called once, whoever closed the link, and never from inside a call to the link. */
  onClose(error: Error | undefined): void;
}

/** A connection to a client or a server: plain TCP, a unix socket or TLS. */
export interface Link {
  handler: LinkHandler;
  /** True while much is queued. Whoever feeds the link should pause until `onDrain`. */
  readonly congested: boolean;
  /** Bytes accepted by `write` that the kernel has not yet taken. */
  readonly queuedBytes: number;
  /** True from `end`, `destroy` or the peer's close on; `write` then does nothing. */
  readonly closed: boolean;
  /** Between `pause` and `resume`. */
  readonly paused: boolean;
  /** How much has come from the peer so far. */
  readonly bytesRead: number;
  /**
   * About how much one read may bring, from the end of the next `onData` on. What is not read stays
   * with the kernel and the sender.
   */
  readLimit: number;
  /** Never throws, never calls the handler, and copies what it cannot send at once. */
  write(buffer: Buffer, start?: number, end?: number): void;
  /** No `onData` follows until `resume`, which never delivers from inside the call. */
  pause(): void;
  resume(): void;
  /**
   * Sends what is queued, then closes our side and discards further input. `onClose` follows when
   * the peer has closed too, or after `lingerMs`: a few seconds by default, and it may be infinite.
   */
  end(lingerMs?: number): void;
  /**
   * Drops what is queued and closes so that the peer's next write fails. Nothing then tells when the
   * peer has gone, so `onClose` follows after `lingerMs`, by default a second.
   */
  reset(lingerMs?: number): void;
  destroy(error?: Error): void;
  /** Runs the listener when the link is gone, whichever handler it has by then. */
  whenClosed(listener: (link: Link) => void): void;
}

/** The two ends of a connection, for rules, logs and the console. */
export interface LinkAddresses {
  /** An IP address, or `unix`. */
  readonly address: string;
  readonly port: number;
  readonly localAddress: string;
  readonly localPort: number;
  /** The protocol version and cipher, or undefined without TLS. */
  readonly tls: string | undefined;
}
