// How long each kind of read takes, so that no slow or large one is put in front of others. A kind that
// has never been seen counts as quick: the first time that it is not, those behind it leave.

/** The reads that share a server are together expected to take no longer than this. */
export const PIPELINE_BUDGET_MS = 10;
/** A reply of up to this size is held until it is complete. */
export const SMALL_REPLY_BYTES = 16 << 10;

/** A read that usually takes longer, with its round trip, does not share. */
const MAX_SHARED_MS = 20;
/** What a read is expected to add to a pipeline: if it has never been notable, and at most if it has. */
const QUICK_MS = 0.25;
const UNTRIED_MS = 1;
const NOTABLE_MS = 2;
/** A run counts as no slower than this, so that about twenty quick ones make up for it. */
const WORST_MS = 200;
const NEWEST_WEIGHT = 1 / 8;
const MAX_FINGERPRINTS = 10_000;

/** Whether a run that nobody has asked about is worth recording. */
export function isNotable(durationMs: number, bytes: number): boolean {
  return durationMs > NOTABLE_MS || bytes > SMALL_REPLY_BYTES;
}

/** Moving averages. */
interface Timing {
  durationMs: number;
  /** The time from the answer to the read ahead, which leaves out the round trip and the queues. */
  addedMs: number;
}

export class ReadHistory {
  private readonly byFingerprint = new Map<number, Timing>();

  /** How much the read is expected to add to a pipeline, or undefined if it is too slow or large for one. */
  costOf(fingerprint: number): number | undefined {
    const timing = this.byFingerprint.get(fingerprint);
    if (!timing) return QUICK_MS;
    return timing.durationMs <= MAX_SHARED_MS ? timing.addedMs : undefined;
  }

  /** `followed` says that the read ran behind another, and was timed from that one's answer. */
  record(fingerprint: number, durationMs: number, bytes: number, followed = false): void {
    const ms = bytes > SMALL_REPLY_BYTES ? WORST_MS : Math.min(durationMs, WORST_MS);
    let timing = this.byFingerprint.get(fingerprint);
    if (!timing) {
      if (this.byFingerprint.size >= MAX_FINGERPRINTS) this.byFingerprint.clear();
      timing = { durationMs: ms, addedMs: Math.min(ms, UNTRIED_MS) };
      this.byFingerprint.set(fingerprint, timing);
    }
    timing.durationMs += (ms - timing.durationMs) * NEWEST_WEIGHT;
    // A read that never gets to follow another must still be able to recover.
    const added = followed ? ms : Math.min(ms, timing.addedMs);
    timing.addedMs += (Math.min(added, PIPELINE_BUDGET_MS) - timing.addedMs) * NEWEST_WEIGHT;
  }
}
