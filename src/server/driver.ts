// `connectDriver` gives the `pg` package a connection that our own code has logged in, for lookups,
// probes and doctor. `ReplyGuard` checks what reaches its parser.

import { Duplex } from 'node:stream';
import pg from 'pg';
import { PgError } from '../base/errors.js';
import { AuthRequest, HEADER_SIZE, Reply, TransactionStatus } from '../protocol/codes.js';
import { int32, message } from '../protocol/message.js';
import { parseError, readyForQuery } from '../protocol/replies.js';
import type { Backend } from './backend.js';
import { openBackend, type OpenOptions } from './connect.js';
import { labelled } from './label.js';

/** One row or error in answer to a lookup, a probe or `doctor`. */
const MAX_DRIVER_MESSAGE_BYTES = 1 << 20;

const LOGIN_ONLY: ReadonlySet<number> = new Set([
  Reply.Authentication,
  Reply.BackendKeyData,
  Reply.NegotiateProtocolVersion,
]);
const EXPECTED: ReadonlySet<number> = new Set(
  Object.values(Reply).filter((type) => !LOGIN_ONLY.has(type)),
);

/** Lets through whole, bounded replies: `pg`'s parser has no limit, and loops on a cut-off error. */
export class ReplyGuard {
  private chunks: Buffer[] = [];
  private size = 0;
  private needed = HEADER_SIZE;

  /** Copies the bytes, and yields each message that they complete. */
  *take(bytes: Buffer): Generator<Buffer> {
    this.chunks.push(Buffer.from(bytes));
    this.size += bytes.length;
    if (this.size < this.needed) return;
    let rest = Buffer.concat(this.chunks);
    while (rest.length >= (this.needed = sizeOfNext(rest))) {
      const reply = rest.subarray(0, this.needed);
      if (reply[0] === Reply.Error || reply[0] === Reply.Notice) {
        parseError(reply.subarray(HEADER_SIZE));
      }
      rest = rest.subarray(this.needed);
      yield reply;
    }
    this.chunks = rest.length > 0 ? [rest] : [];
    this.size = rest.length;
  }
}

function sizeOfNext(bytes: Buffer): number {
  if (bytes.length < HEADER_SIZE) return HEADER_SIZE;
  const type = bytes.readUInt8(0);
  const length = bytes.readInt32BE(1);
  if (!EXPECTED.has(type) || length < 4 || length > MAX_DRIVER_MESSAGE_BYTES) {
    throw new PgError(
      '08P01',
      `the server sent an unexpected or oversized message (type ${type}, length ${length})`,
    );
  }
  return length + 1;
}

const LOGGED_IN = Buffer.concat([
  message(Reply.Authentication, int32(AuthRequest.Ok)),
  readyForQuery(TransactionStatus.Idle),
]);

/** A `pg` client on a connection that our own code has opened. It reports errors through its queries. */
export async function connectDriver(options: OpenOptions): Promise<pg.Client> {
  const backend = await openBackend({
    ...options,
    parameters: [
      ['application_name', 'scrampool'],
      ['client_encoding', 'UTF8'],
      ...(options.parameters ?? []),
    ],
  });
  try {
    const { user, database } = options;
    // The last two keep PGSSLMODE and PGSSLNEGOTIATION in our environment from applying.
    const config = { user, database, ssl: false, sslnegotiation: 'postgres' as const };
    const client = new pg.Client({ ...config, stream: () => new LoggedInStream(backend) });
    client.on('error', () => undefined);
    wrapQueries(client);
    await client.connect();
    return client;
  } catch (error) {
    backend.link.destroy();
    throw error;
  }
}

/**
 * Labels each query, for which `pg` has no hook, and runs one at a time. A health check shares its
 * connection with the readers of WAL positions, and `pg` has deprecated its own queue.
 */
function wrapQueries(client: pg.Client): void {
  const query = client.query.bind(client);
  let previous: Promise<unknown> = Promise.resolve();
  const withLabel = (sql: string | pg.QueryConfig, values?: unknown[]): Promise<pg.QueryResult> =>
    query(typeof sql === 'string' ? labelled(sql) : { ...sql, text: labelled(sql.text) }, values);
  const inTurn: typeof withLabel = (sql, values) => {
    const result = previous.then(() => withLabel(sql, values));
    previous = result.then(forget, forget);
    return result;
  };
  client.query = inTurn as pg.Client['query'];
}

function forget(): void {}

/** Never waits for the server, which may be the one that hangs. */
export function closeDriver(client: pg.Client): void {
  client.end().catch(() => undefined);
  setImmediate(() => client.connection.stream.destroy());
}

/** Looks to `pg` like a socket to a server that asks for no password. */
class LoggedInStream extends Duplex {
  private started = false;
  private readonly guard = new ReplyGuard();

  constructor(private readonly backend: Backend) {
    super();
  }

  setNoDelay(): void {}

  connect(): void {
    process.nextTick(() => this.emit('connect'));
  }

  override _read(): void {}

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    if (this.started) this.backend.link.write(chunk);
    else process.nextTick(() => this.start());
    done();
  }

  /** `pg` corks around the messages of a query, which thus leave in one write. */
  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    this._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), 'buffer', done);
  }

  override _final(done: () => void): void {
    this.backend.link.end();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.backend.link.destroy();
    done(error);
  }

  /** Answers the startup packet. */
  private start(): void {
    const { link, unread } = this.backend;
    this.started = true;
    link.handler = {
      onData: (buffer, start, end) => this.forward(buffer.subarray(start, end)),
      onDrain: () => undefined,
      onClose: (error) => this.destroy(error),
    };
    this.emit('data', LOGGED_IN);
    try {
      this.forward(unread);
      link.resume();
    } catch (error) {
      link.destroy(error as Error);
    }
  }

  /** Emits rather than pushes, so that what `pg` throws at a bad reply ends only this link. */
  private forward(bytes: Buffer): void {
    for (const reply of this.guard.take(bytes)) this.emit('data', reply);
  }
}
