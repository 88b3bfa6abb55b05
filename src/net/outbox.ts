// `outbox` turns all that one event sends to a link into one write. Call `send` for each piece, and
// `flush` before the event's handler returns: the outbox keeps a view of the caller's bytes until
// then. A `send` to another link flushes by itself.

import { NO_BYTES } from '../base/bytes.js';
import { copyBytes } from '../protocol/framer.js';
import type { Link } from './link.js';

const SCRATCH_SIZE = 64 << 10;

/** Adjacent ranges of one buffer are joined without a copy. Others are copied once, into `scratch`. */
class Outbox {
  private readonly scratch = Buffer.allocUnsafeSlow(SCRATCH_SIZE);
  private link: Link | undefined;
  private buffer = NO_BYTES;
  private start = 0;
  private end = 0;

  send(link: Link, buffer: Buffer, start = 0, end = buffer.length): void {
    if (link === this.link) {
      if (buffer === this.buffer && start === this.end) {
        this.end = end;
        return;
      }
      if (this.end - this.start + end - start <= SCRATCH_SIZE) {
        this.gather(buffer, start, end);
        return;
      }
    }
    this.flush();
    this.link = link;
    this.buffer = buffer;
    this.start = start;
    this.end = end;
  }

  flush(): void {
    const { link, buffer } = this;
    if (link === undefined) return;
    this.link = undefined;
    this.buffer = NO_BYTES;
    link.write(buffer, this.start, this.end);
  }

  private gather(buffer: Buffer, start: number, end: number): void {
    if (this.buffer !== this.scratch) {
      copyBytes(this.buffer, this.start, this.end, this.scratch, 0);
      this.buffer = this.scratch;
      this.end -= this.start;
      this.start = 0;
    }
    copyBytes(buffer, start, end, this.scratch, this.end);
    this.end += end - start;
  }
}

export const outbox: Outbox = new Outbox();
