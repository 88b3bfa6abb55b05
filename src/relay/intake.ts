// Decides how much of a client's input the proxy takes in, and when. What it leaves unread stays
// with the kernel and the client, and costs nothing here.
import { memory, Tally } from '../base/memory.js';
import { turns } from '../base/turns.js';
import { Frontend } from '../protocol/codes.js';
import { MAX_SHORT_MESSAGE, STREAMED_HEAD } from '../protocol/requests.js';
import type { ServerConnection } from '../server/connection.js';
import { STATELESS } from '../session/scan.js';
import type { PooledClient } from './client.js';
import { Phase } from './phase.js';
import type { Request } from './request.js';

/** How much is read ahead of a message that has to wait: usually, and when the budget is tight. */
const MAX_READ_AHEAD = 64 << 10;
const MAX_TIGHT_READ_AHEAD = 2 << 10;
/** A longer message waits for the answers to earlier transactions before it is read. */
const MAX_PIPELINED_MESSAGE = 256 << 10;
/** Clients that send slowly could keep the room for ever, so after this a message streams instead. */
const ROOM_WAIT_MS = 5000;
/** How much is read at once of a text that is scanned as it streams by, and of a pipeline. */
const TEXT_READ_BYTES = 16 << 10;
const PIPELINE_READ_BYTES = 64 << 10;

export class Intake {
  /** The server was taken, or is kept, for the message at hand before that has been read. */
  tookServer = false;
  /** The message at hand found no room, and streams although it is short enough to be held. */
  private streams = false;
  /** The message at hand is long, and waits unread. */
  private waiting = false;
  /** The last long message was a Query or Parse. */
  private isText = false;
  private roomWantedAt = 0;
  private readonly tally = new Tally('input');
  private resumer: (() => void) | undefined;

  constructor(private readonly client: PooledClient) {}

  /** The input is stalled, and more of it may lie unread. */
  get full(): boolean {
    const { input } = this.client;
    if (!input.stalled) return false;
    return this.waiting || input.heldBytes > (memory.tight ? MAX_TIGHT_READ_AHEAD : MAX_READ_AHEAD);
  }

  /** How much to read at once. A client that may be about to wait, or to fall idle, gets the least. */
  get appetite(): number {
    const { input } = this.client;
    const { server } = this.client.lease;
    if (input.stalled) return 0;
    if (input.reserved > 0) return input.reserved - input.heldBytes;
    // A read shares a server, or goes to a standby, only if all of it is at hand.
    const { sharedRead, session } = this.client;
    if (!server) return sharedRead?.eager || session.handle.pool.splits ? MAX_SHORT_MESSAGE : 0;
    if (server.replies.awaitsCopyData) return Infinity;
    if (input.midMessage) return this.isText ? TEXT_READ_BYTES : Infinity;
    return input.heldBytes > 0 ? PIPELINE_READ_BYTES : 0;
  }

  /** How much of a long message to hold, where `wanted` is what the relay would like. */
  headSize(type: number, wanted: number): number {
    this.isText = type === Frontend.Query || type === Frontend.Parse;
    return this.streams ? Math.min(wanted, STREAMED_HEAD) : wanted;
  }

  /** Whether to read a long message now. If not, the input resumes when that may have changed. */
  admits(headSize: number): boolean {
    const { input } = this.client;
    if (input.reserved >= headSize) return true;
    this.waiting = !(this.hasServer(headSize) && this.hasRoom(headSize));
    if (this.waiting) return false;
    input.setReserved(headSize);
    this.roomWantedAt = 0;
    this.count();
    return true;
  }

  /** For a server that was taken before the message had been read. If false, the input resumes later. */
  keepsServerFor({ found }: Request): boolean {
    const { lease } = this.client;
    this.tookServer = false;
    lease.aimAt(found);
    if (!lease.server || lease.accepts(lease.server)) return true;
    lease.advance();
    return this.takeTurn();
  }

  /** The message at hand has been taken. */
  next(): void {
    this.tookServer = this.streams = this.waiting = false;
    this.roomWantedAt = 0;
    this.client.input.setReserved(0);
  }

  count(): void {
    this.tally.set(this.client.ended ? 0 : this.client.input.footprint);
  }

  sweep(instant: number): void {
    this.client.input.shrink();
    this.count();
    if (this.roomWantedAt === Infinity) this.roomWantedAt = instant;
    if (this.roomWantedAt === 0 || instant - this.roomWantedAt < ROOM_WAIT_MS) return;
    this.streams = true;
    this.roomWantedAt = 0;
    this.takeTurn();
  }

  /** Has the message at hand offered again when other clients have had their turn. */
  takeTurn(): false {
    turns.wait(this.resume);
    return false;
  }

  leave(): void {
    if (this.resumer) memory.stopWaiting(this.resumer);
    this.count();
  }

  private get resume(): () => void {
    return (this.resumer ??= () => {
      this.client.resumeInput();
      this.client.flush();
    });
  }

  private hasServer(headSize: number): boolean {
    const { phase, lease, congested } = this.client;
    if (phase === Phase.Active)
      return headSize <= MAX_PIPELINED_MESSAGE || !mayLeave(lease.server!);
    if (phase !== Phase.Idle || congested) return false;
    this.tookServer = true;
    return lease.acquire(STATELESS);
  }

  private hasRoom(headSize: number): boolean {
    if (this.streams || memory.fitsMessage(headSize)) return true;
    // The client is not idle while it waits. The next sweep notes the time.
    this.tookServer = true;
    this.roomWantedAt ||= Infinity;
    memory.whenFreed(this.resume);
    return false;
  }
}

/** With its next answer the server may go to another client, and leave this one queued, message and all. */
function mayLeave({ replies }: ServerConnection): boolean {
  return !replies.empty && !replies.batchOpen && !replies.awaitsCopyData;
}
