export const MAX_WAL_SAMPLES = 4096;

const WAL_PAGE_BYTES = 8192n;
/** A flush that ends on a page boundary may end inside a record, which no standby can replay yet. */
const PARTIAL_RECORD_SLACK = 8n * WAL_PAGE_BYTES;

/**
 * When the primary had written what. A standby's lag is the age of the oldest position that it lacks.
 * Unlike the age of its last replayed commit, that needs no common clock, stays 0 while the primary is
 * idle, and grows when the standby is cut off.
 */
export class WalHistory {
  private samples: { readonly position: bigint; readonly at: number }[] = [];
  private lastSeenAt = 0;

  record(flushed: bigint, at: number): void {
    const position = flushed % WAL_PAGE_BYTES === 0n ? flushed - PARTIAL_RECORD_SLACK : flushed;
    // A promoted standby that took over the primary's name may lack the end of its WAL.
    while (flushed < (this.samples.at(-1)?.position ?? flushed)) this.samples.pop();
    const last = this.samples.at(-1);
    this.lastSeenAt = at;
    if (last && position <= last.position) return;
    if (this.samples.length >= MAX_WAL_SAMPLES) {
      this.samples = this.samples.filter((_, index) => index % 2 === 0);
    }
    this.samples.push({ position, at });
  }

  /**
   * Undefined while no primary has been seen. Infinity for a standby that lacks even the oldest
   * position, which may have been written at any time before we first looked.
   */
  lagMs(replayed: bigint): number | undefined {
    if (this.samples.length === 0) return undefined;
    const reached = this.samples.findLastIndex(({ position }) => position <= replayed);
    if (reached < 0) return Infinity;
    const lacking = this.samples[reached + 1];
    return lacking ? this.lastSeenAt - lacking.at : 0;
  }
}
