// A listener stays on the shared connection of the encoding that it began with: moving it could lose
// or repeat a notification. After a change of its `client_encoding`, that connection converts for it.

import type { ByteString } from '../../base/bytes.js';
import { asPgError } from '../../base/errors.js';
import { HEADER_SIZE, Reply } from '../../protocol/codes.js';
import { sizeAt } from '../../protocol/framer.js';
import { message } from '../../protocol/message.js';
import { fromHex } from '../../session/sql.js';
import type { PooledClient } from '../client.js';
import type { ListenHub } from './listen-hub.js';
import type { Backlog } from './notifications.js';

const PROCESS_ID_BYTES = 4;
/** So many of the longest payloads fit the answer to one request of ours. */
const TEXTS_PER_QUERY = 100;

/** Rejects as the server does for a character that the other encoding lacks. */
export async function recode(
  hub: ListenHub,
  texts: readonly ByteString[],
  from: string,
  to: string,
): Promise<readonly ByteString[]> {
  if (from === to) return texts;
  const converted = new Map<ByteString, ByteString>();
  const beyondAscii = [...new Set(texts)].filter((text) => /[\x80-\xff]/.test(text));
  for (let at = 0; at < beyondAscii.length; at += TEXTS_PER_QUERY) {
    const some = beyondAscii.slice(at, at + TEXTS_PER_QUERY);
    const columns = some.map((text) => {
      const bytes = `pg_catalog.decode('${Buffer.from(text, 'latin1').toString('hex')}', 'hex')`;
      return `pg_catalog.encode(pg_catalog.convert_to(pg_catalog.convert_from(${bytes}, '${from}'), '${to}'), 'hex')`;
    });
    const [row] = await hub.ask(`SELECT ${columns.join(', ')}`);
    some.forEach((text, column) => converted.set(text, fromHex(row?.[column] ?? '')));
  }
  return texts.map((text) => converted.get(text) ?? text);
}

/** One client's notifications, from when they leave its backlog until they are sent converted. */
export class Recoder {
  /** Settles when all that has been taken is converted. */
  done: Promise<void> = Promise.resolve();
  bytes = 0;
  private ready: Buffer[] = [];

  /** `onReady` is told when there is more to send. */
  constructor(
    private readonly client: PooledClient,
    private readonly onReady: () => void,
  ) {}

  take(backlog: Backlog, hub: ListenHub, encoding: string): void {
    if (backlog.bytes === 0) return;
    const pieces: Buffer[] = [];
    const send = (buffer: Buffer, start?: number, end?: number): void =>
      void pieces.push(buffer.subarray(start, end));
    backlog.sendTo({ send, flush() {}, congested: false }, false);
    const messages = Buffer.concat(pieces);
    this.bytes += messages.length;
    this.done = this.done
      .then(async () => {
        const converted = await convert(messages, hub, encoding);
        this.bytes += converted.length - messages.length;
        this.ready.push(converted);
        this.onReady();
      })
      .catch((error: unknown) => this.client.terminate(asPgError(error)));
  }

  send(): void {
    for (const converted of this.ready.splice(0)) {
      this.bytes -= converted.length;
      this.client.send(converted);
    }
  }
}

async function convert(messages: Buffer, hub: ListenHub, encoding: string): Promise<Buffer> {
  const senders: Buffer[] = [];
  const texts: ByteString[] = [];
  for (let at = 0; at < messages.length; at += sizeAt(messages, at)) {
    const body = at + HEADER_SIZE + PROCESS_ID_BYTES;
    senders.push(messages.subarray(at + HEADER_SIZE, body));
    texts.push(...messages.toString('latin1', body, at + sizeAt(messages, at)).split('\0', 2));
  }
  const converted = await recode(hub, texts, hub.encoding, encoding);
  return Buffer.concat(
    senders.map((id, at) =>
      message(Reply.Notification, id, converted[2 * at]!, converted[2 * at + 1]!),
    ),
  );
}
