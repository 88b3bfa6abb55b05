// Notifications as they are kept: once, by channel, however many clients are yet to get them.
import type { ByteString } from '../../base/bytes.js';
import { memory, Tally, type Shared } from '../../base/memory.js';
import { HEADER_SIZE } from '../../protocol/codes.js';
import type { PooledClient } from '../client.js';

/** What the objects around the bytes take: for a bundle, a message, and a client's list of bundles. */
const BUNDLE_BYTES = 384;
const PLACE_BYTES = 64;
const LIST_BYTES = 64;
const POINTER_BYTES = 8;

interface Place {
  /** Among all notifications of the read. */
  readonly position: number;
  readonly buffer: Buffer;
  readonly start: number;
  readonly end: number;
}

/** The notifications that one read has brought for one channel. */
export interface Bundle extends Shared {
  readonly channel: ByteString;
  readonly buffer: Buffer;
  readonly places: readonly Place[];
}

/** Sorts the notifications of one read into bundles. It keeps views, so `take` before the read ends. */
export class Bundler {
  private readonly byChannel = new Map<ByteString, Place[]>();
  private position = 0;

  get empty(): boolean {
    return this.position === 0;
  }

  add(channel: ByteString, buffer: Buffer, start: number, end: number): void {
    let places = this.byChannel.get(channel);
    if (!places) this.byChannel.set(channel, (places = []));
    places.push({ position: this.position++, buffer, start, end });
  }

  take(): Bundle[] {
    const bundles = [...this.byChannel].map(([channel, places]) => bundle(channel, places));
    this.byChannel.clear();
    this.position = 0;
    return bundles;
  }
}

function bundle(channel: ByteString, originals: readonly Place[]): Bundle {
  const size = originals.reduce((sum, { start, end }) => sum + end - start, 0);
  const buffer = Buffer.allocUnsafeSlow(size);
  let at = 0;
  const places = originals.map(({ position, buffer: from, start, end }) => ({
    position,
    buffer,
    start: at,
    end: (at += from.copy(buffer, at, start, end)),
  }));
  const bytes = size + BUNDLE_BYTES + places.length * PLACE_BYTES;
  return { channel, buffer, places, bytes, holders: 0 };
}

/** Changes the sender's process id in the notification at `start`, if it is `from`. */
export function renameSender(buffer: Buffer, start: number, from: number, to: number): void {
  if (buffer.readInt32BE(start + HEADER_SIZE) === from)
    buffer.writeInt32BE(to, start + HEADER_SIZE);
}

/** Other clients share the bundle, so one that has a notification from this sender is copied. */
export function withSenderRenamed(shared: Bundle, from: number, to: number): Bundle {
  if (shared.places.every(({ buffer, start }) => buffer.readInt32BE(start + HEADER_SIZE) !== from))
    return shared;
  const own = bundle(shared.channel, shared.places);
  for (const { start } of own.places) renameSender(own.buffer, start, from, to);
  return own;
}

/** The notifications that one client is yet to get. */
export class Backlog {
  /** As they will be sent. */
  bytes = 0;
  /** For each read, the bundles of the client's channels. */
  private reads: (readonly Bundle[])[] = [];
  private readonly lists = new Tally('notifications');

  add(bundles: readonly Bundle[]): void {
    if (bundles.length === 0) return;
    this.reads.push(bundles);
    for (const each of bundles) memory.hold('notifications', each);
    this.count(bundles, 1);
  }

  keepOnly(channels: ReadonlySet<ByteString>): void {
    const { reads } = this;
    this.reads = [];
    for (const bundles of reads) {
      this.add(bundles.filter(({ channel }) => channels.has(channel)));
      this.release(bundles);
    }
  }

  /** With `whileItReads`, the rest stays here, shared, instead of being copied into the client's queue. */
  sendTo(client: Pick<PooledClient, 'send' | 'flush' | 'congested'>, whileItReads: boolean): void {
    let sent = 0;
    for (const bundles of this.reads) {
      if (whileItReads && client.congested) break;
      if (bundles.length === 1) client.send(bundles[0]!.buffer);
      else for (const { buffer, start, end } of inOrder(bundles)) client.send(buffer, start, end);
      if (whileItReads) client.flush();
      this.release(bundles);
      sent++;
    }
    this.reads.splice(0, sent);
  }

  private release(bundles: readonly Bundle[]): void {
    for (const each of bundles) memory.drop('notifications', each);
    this.count(bundles, -1);
  }

  private count(bundles: readonly Bundle[], sign: 1 | -1): void {
    for (const { buffer } of bundles) this.bytes += sign * buffer.length;
    this.lists.set(this.lists.bytes + sign * (LIST_BYTES + bundles.length * POINTER_BYTES));
  }
}

function inOrder(bundles: readonly Bundle[]): Place[] {
  const places: Place[] = [];
  for (const each of bundles) for (const place of each.places) places.push(place);
  return places.sort((one, other) => one.position - other.position);
}
