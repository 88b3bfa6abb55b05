import type { Message } from '../support/index.js';
import type { Findings } from './findings.js';
import type { Ledger, Transfer } from './ledger.js';

const PROCESS_ID_BYTES = 4;

/**
 * Checks the notifications of one connection. PostgreSQL sends them in the order of their commits,
 * so each one proves that all are due which were acknowledged before its own commit was asked for.
 */
export class NotificationCheck {
  /** For each channel, when its LISTEN was acknowledged. */
  private readonly since = new Map<string, number>();
  /** Its channels if the commit that is under way succeeds. */
  private proposed: ReadonlySet<string> | undefined;
  private readonly received = new Set<Transfer>();
  private readonly connectedAt = performance.now();
  /** How many of the ledger's acknowledged transfers have fallen due. */
  private due: number;

  constructor(
    private readonly ledger: Ledger,
    private readonly findings: Findings,
  ) {
    this.due = ledger.acknowledged.length;
  }

  get channels() {
    return [...this.since.keys()];
  }

  /** While `commit` runs, a channel that comes or goes may be heard, and need not be. */
  async change(channels: ReadonlySet<string>, commit: () => Promise<boolean>) {
    this.proposed = channels;
    if (await commit()) {
      for (const channel of this.channels) if (!channels.has(channel)) this.since.delete(channel);
      for (const channel of channels) {
        if (!this.since.has(channel)) this.since.set(channel, performance.now());
      }
    }
    this.proposed = undefined;
  }

  receive({ body }: Message) {
    const [channel, payload] = body.toString('utf8', PROCESS_ID_BYTES).split('\0');
    const transfer = this.ledger.find(Number(payload));
    const stray = (why: string) =>
      this.findings.add('stray-notification', `a client heard ${payload} on ${channel}, ${why}`);
    if (!transfer || transfer.channel !== channel) return stray('which nobody sent');
    transfer.announced = true;
    if (!this.since.has(channel) && !this.proposed?.has(channel)) {
      return stray('to which it does not listen');
    }
    if (transfer.acknowledgedAt < this.connectedAt) return stray('from before it connected');
    if (this.received.has(transfer)) return stray('for the second time');
    this.received.add(transfer);
    this.findings.pass('stray-notification');
    if (transfer.fate !== 'unasked') this.expectAllBefore(transfer);
  }

  /** For one with its own NOTIFY, which has just been acknowledged. */
  expectOwn(transfer: Transfer) {
    this.expect(transfer, 'by the end of its own NOTIFY');
  }

  private expectAllBefore({ id, askedAt }: Transfer) {
    const { acknowledged } = this.ledger;
    while ((acknowledged[this.due]?.acknowledgedAt ?? Infinity) < askedAt) {
      const earlier = acknowledged[this.due++]!;
      const listened = earlier.askedAt > (this.since.get(earlier.channel) ?? Infinity);
      const stays = this.proposed?.has(earlier.channel) ?? true;
      if (listened && stays) this.expect(earlier, `before the later ${id}`);
    }
  }

  private expect(transfer: Transfer, when: string) {
    if (this.received.has(transfer)) return this.findings.pass('lost-notification');
    const what = `a listener did not hear ${transfer.id} on ${transfer.channel} ${when}`;
    this.findings.add('lost-notification', what);
  }
}
