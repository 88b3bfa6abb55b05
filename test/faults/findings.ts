/** One for each promise in docs/reference/reliability.md. */
export type Check =
  | 'exactly-once'
  | 'at-most-once'
  | 'never-asked'
  | 'atomic'
  | 'reply'
  | 'register'
  | 'setting'
  | 'pin'
  | 'sequence'
  | 'session'
  | 'stray-notification'
  | 'lost-notification'
  | 'cancel'
  | 'bystander'
  | 'limit'
  | 'hang'
  | 'rest'
  | 'recovery'
  | 'crash';

const EXAMPLES_PER_CHECK = 3;

/** The broken promises of one run. */
export class Findings {
  byCheck: Partial<Record<Check, string[]>> = {};
  /** The checks that have met a case to judge, of those that only some work brings about. */
  readonly passed = new Set<Check>();
  /** What is going on, to go with each finding. */
  during = 'the start';

  add(check: Check, what: string) {
    // As in the proxy's log.
    const time = new Date().toISOString();
    const examples = (this.byCheck[check] ??= []);
    if (examples.length < EXAMPLES_PER_CHECK)
      examples.push(`${time} ${what} (during ${this.during})`);
  }

  pass(check: Check) {
    this.passed.add(check);
  }

  clear() {
    this.byCheck = {};
  }

  get any() {
    return Object.keys(this.byCheck).length > 0;
  }
}
