export const LOG_WINDOW_MS = 10_000;
/** In one window: lines with the same message about the same subject, and about any subject. */
export const MAX_LINES_PER_SUBJECT = 10;
export const MAX_LINES_PER_MESSAGE = 200;
/** Messages are constants, so this is met only if one of them has come to hold variable text. */
const MAX_MESSAGES = 500;
const OTHER_MESSAGES = '(other messages)';

interface Tally {
  written: number;
  suppressed: number;
  readonly subjects: Map<string, number>;
}

/** Decides which repeats of a line are written. Its owner ends each window. */
export class LogLimiter {
  private readonly tallies = new Map<string, Tally>();

  get isEmpty(): boolean {
    return this.tallies.size === 0;
  }

  admit(message: string, subjectOf: () => string): boolean {
    const tally = this.tallyOf(message);
    if (tally.written < MAX_LINES_PER_MESSAGE) {
      const subject = subjectOf();
      const repeats = tally.subjects.get(subject) ?? 0;
      if (repeats < MAX_LINES_PER_SUBJECT) {
        tally.subjects.set(subject, repeats + 1);
        tally.written++;
        return true;
      }
    }
    tally.suppressed++;
    return false;
  }

  /** Starts a new window, and returns how many lines of each message the old one held back. */
  endWindow(): [message: string, suppressed: number][] {
    const held = [...this.tallies].filter(([, tally]) => tally.suppressed > 0);
    this.tallies.clear();
    return held.map(([message, tally]) => [message, tally.suppressed]);
  }

  private tallyOf(message: string): Tally {
    const key =
      this.tallies.has(message) || this.tallies.size < MAX_MESSAGES ? message : OTHER_MESSAGES;
    let tally = this.tallies.get(key);
    if (!tally) this.tallies.set(key, (tally = { written: 0, suppressed: 0, subjects: new Map() }));
    return tally;
  }
}
