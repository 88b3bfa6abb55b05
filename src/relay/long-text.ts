// Scans texts that are too long to scan in one go without holding up other clients.

import { createHash } from 'node:crypto';
import { turns } from '../base/turns.js';
import { conclude, keep, type ScanResult } from '../session/scan.js';
import type { Dialect } from '../sql/findings.js';
import { Scanner } from '../sql/scanner.js';

const SCAN_PIECE_BYTES = 8 << 10;

/** Scans a text that is wholly at hand, a piece for each turn. */
export class ScanInTurns {
  private readonly scanner = new Scanner();
  private readonly hash = createHash('sha256');
  private done = 0;

  constructor(private readonly dialect: Dialect) {
    this.scanner.begin(dialect);
  }

  /** Takes the same text each time, wherever that lies by now. Undefined while some is left. */
  proceed(buffer: Buffer, start: number, end: number): ScanResult | undefined {
    do {
      const from = start + this.done;
      const to = Math.min(from + SCAN_PIECE_BYTES, end);
      this.scanner.feed(buffer, from, to);
      this.hash.update(buffer.subarray(from, to));
      this.done += SCAN_PIECE_BYTES;
      if (to < end) continue;
      const scan = conclude(this.scanner, this.dialect, buffer, start, end);
      return { ...scan, textDigest: this.hash.digest('binary') };
    } while (!turns.over);
    return undefined;
  }
}

/** Scans the text of a Query or Parse that is too long to hold, as it streams by. */
export class StreamingScan {
  private readonly scanner = new Scanner();
  private finished = false;

  /** `onEnd` runs before the piece with the text's end is sent, so throwing keeps it from running. */
  constructor(
    dialect: Dialect,
    private readonly onEnd: (scan: ScanResult) => void,
  ) {
    this.scanner.begin(dialect);
  }

  feed(buffer: Buffer, start: number, end: number, last: boolean): void {
    if (this.finished) return;
    const terminator = buffer.subarray(start, end).indexOf(0);
    this.scanner.feed(buffer, start, terminator < 0 ? end : start + terminator);
    this.finished = terminator >= 0 || last;
    if (this.finished) this.onEnd(keep(this.scanner.finish()));
  }
}
