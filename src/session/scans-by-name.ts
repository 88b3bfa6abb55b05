import type { ByteString } from '../base/bytes.js';
import type { ScanResult } from './scan.js';

const MAX_NAMES = 1000;

/** Those of a client's portals or statements that may change the session or end a block. */
export class ScansByName {
  private readonly scans = new Map<ByteString, ScanResult>();

  get(name: ByteString): ScanResult | undefined {
    return this.scans.get(name);
  }

  /** The name stands for a new statement. False if that one matters, and there is no room for it. */
  set(name: ByteString, scan: ScanResult): boolean {
    this.scans.delete(name);
    if (scan.flags === 0 && !scan.endsBlock) return true;
    if (this.scans.size >= MAX_NAMES) return false;
    this.scans.set(name, scan);
    return true;
  }
}
