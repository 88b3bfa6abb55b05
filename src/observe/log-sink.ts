import type { Writable } from 'node:stream';

/** How much may wait for a reader that has stalled. Later lines are dropped and counted. */
export const MAX_QUEUED_LOG_BYTES = 1 << 20;

/** Writes lines to a stream without ever waiting for it, and outlives its reader. */
export class LogSink {
  dropped = 0;
  private droppedAtLastReport = 0;
  private broken = false;

  constructor(
    private readonly stream: Writable,
    onRecovery: (dropped: number) => void,
  ) {
    // A full disk may get room again, but a reader that has gone does not come back.
    stream.on('error', ({ code }: NodeJS.ErrnoException) => {
      this.dropped++;
      this.broken ||= code === 'EPIPE' || code === 'ECONNRESET';
    });
    stream.on('drain', () => {
      const dropped = this.dropped - this.droppedAtLastReport;
      this.droppedAtLastReport = this.dropped;
      if (dropped > 0) onRecovery(dropped);
    });
  }

  write(line: string): void {
    if (this.broken || this.stream.writableLength > MAX_QUEUED_LOG_BYTES) this.dropped++;
    else this.stream.write(line);
  }

  /** Resolves when all that is queued has been written, or at the limit. */
  flush(limitMs: number): Promise<void> {
    if (this.broken || this.stream.writableLength === 0) return Promise.resolve();
    return new Promise((resolve) => {
      setTimeout(resolve, limitMs);
      this.stream.write('', () => resolve());
    });
  }
}
