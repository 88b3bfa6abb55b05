/*
 * Sharing a server. Most of a pooler's cost is system calls, so the reads of several clients go to one
 * server in one write, and their replies come back in few reads.
 *
 * Only a read that the catalog shows to be harmless shares. It can be run again or elsewhere, so on any
 * trouble the others leave (pipeline.ts). Its bytes stay in its client's input until it has been answered.
 *
 * `multiplexing: queued`: a read waits in the pool's queue like any request, and is also listed here.
 * When it is granted a server, and the pool has no other to offer, it takes listed reads along.
 *
 * `multiplexing: true`: a read is listed before it asks for a server, and reads gather for a turn of the
 * event loop, or a little longer while earlier pipelines are under way.
 */
import { now } from '../../base/clock.js';
import { outbox } from '../../net/outbox.js';
import type { ServerConnection } from '../../server/connection.js';
import { PIPELINE_BUDGET_MS, ReadHistory } from './history.js';
import { SharedPipeline } from './pipeline.js';
import type { SharedRead } from './read.js';

const MAX_READS = 32;
/** With many different settings among the waiting reads, only so many are tried for one server. */
const MAX_TRIED = 2 * MAX_READS;
/** While this many are under way, further reads gather, which is where the saving comes from. */
const PIPELINES_BEFORE_GATHERING = 2;
const MAX_GATHERING_MS = 2;
const TICK_MS = 5;

export class Multiplexer {
  readonly history = new ReadHistory();

  /** The reads that have no server yet, oldest first. */
  private readonly waiting = new Set<SharedRead>();
  /** The waiting reads that have not asked the pool. Some may have been served since. */
  private gathered: SharedRead[] = [];
  private readonly pipelines = new Set<SharedPipeline>();
  private turnScheduled = false;
  private deadline: NodeJS.Timeout | undefined = undefined;
  private ticker: NodeJS.Timeout | undefined = undefined;

  add(read: SharedRead): void {
    this.waiting.add(read);
    if (!read.gathering) return;
    this.gathered.push(read);
    this.scheduleTurn();
  }

  remove(read: SharedRead): void {
    this.waiting.delete(read);
  }

  /** A listed read has been granted this server. False if it is to run alone, on an ordinary lease. */
  share(first: SharedRead, server: ServerConnection): boolean {
    const { waiting } = this;
    const { handle } = first.client.session;
    if (!first.eager && (waiting.size === 1 || !handle.exhausted)) return false;
    if (server.ranOpaque || server.statements.sqlVisible.size > 0 || !first.canRunOn(server))
      return false;
    const reads = [first];
    let { costMs } = first;
    let tried = 0;
    for (const read of waiting) {
      if (++tried > MAX_TRIED || reads.length === MAX_READS) break;
      if (read === first || costMs + read.costMs > PIPELINE_BUDGET_MS || !read.canRunOn(server))
        continue;
      reads.push(read);
      costMs += read.costMs;
    }
    if (reads.length === 1 && !first.eager) return false;
    const pipeline = new SharedPipeline(this, handle, server);
    this.pipelines.add(pipeline);
    this.ticker ??= setInterval(this.onTick, TICK_MS).unref();
    pipeline.start(reads);
    return true;
  }

  onPipelineEnd(pipeline: SharedPipeline): void {
    this.pipelines.delete(pipeline);
    if (this.gathered.length > 0) this.scheduleTurn();
  }

  private readonly onTick = (): void => {
    const instant = now();
    for (const pipeline of this.pipelines) pipeline.tick(instant);
    outbox.flush();
    if (this.pipelines.size > 0) return;
    clearInterval(this.ticker);
    this.ticker = undefined;
  };

  // Gathering

  /** Waiting for the end of the loop's turn lets all that came in it share one write. */
  private scheduleTurn(): void {
    if (this.turnScheduled) return;
    this.turnScheduled = true;
    setImmediate(this.onTurn);
  }

  private readonly onTurn = (): void => {
    this.turnScheduled = false;
    this.dispatch(false);
  };

  private readonly onDeadline = (): void => {
    this.deadline = undefined;
    this.dispatch(true);
  };

  private dispatch(overdue: boolean): void {
    const { gathered } = this;
    this.gathered = [];
    let left = gathered.length;
    for (const read of gathered) {
      const mayGo =
        overdue || left >= MAX_READS || this.pipelines.size < PIPELINES_BEFORE_GATHERING;
      left--;
      if (!read.gathering) continue;
      if (mayGo) read.askPool();
      else this.gathered.push(read);
    }
    outbox.flush();
    if (this.gathered.length > 0) this.deadline ??= setTimeout(this.onDeadline, MAX_GATHERING_MS);
  }
}
