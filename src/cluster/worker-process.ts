// One worker as its parent sees it. `WorkerProcess` forks the worker, gives it connections, and
// kills it if it hangs. `askEach` and `promptly` put a question to several workers.

import { fork, type ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterOurDeath } from '../base/after-our-death.js';
import { hasDebugger } from '../base/node.js';
import type { LogSink } from '../observe/logger.js';
import type { Snapshot } from '../observe/snapshot.js';
import type { ParentCalls, WorkerCalls } from './calls.js';
import { Channel, ProcessGoneError } from './channel.js';

const PROMPT_MS = 3000;
/** Far above any pause of a worker that is only busy. */
const HUNG_AFTER_SECONDS = 30;
/**
 * Keeps SIGUSR1 from opening Node's debugger before a worker's own code listens for the signal. Node
 * has the option from 22.14. The parent cannot use it, because it also hides the signal from listeners.
 */
const NO_DEBUGGER = '--disable-sigusr1';

/** `entry` is the file that a worker runs. The worker's number is an argument only so that `ps` shows it. */
function forkWorker(entry: string, number: number): ChildProcess {
  const execArgv = [...process.execArgv];
  if (process.allowedNodeEnvironmentFlags.has(NO_DEBUGGER)) execArgv.push(NO_DEBUGGER);
  // The parent has the debugger's usual port.
  if (hasDebugger())
    execArgv.push(`--inspect-port=${process.debugPort && process.debugPort + number}`);
  return fork(entry, [String(number)], { execArgv, stdio: ['ignore', 'ignore', 'pipe', 'ipc'] });
}

/** Resolves to undefined if the answer is slow, so that a worker that hangs holds up no scrape or client. */
export function promptly<T>(answer: Promise<T>): Promise<T | undefined> {
  return Promise.race([answer, sleep(PROMPT_MS, undefined, { ref: false })]);
}

/** The answers of the workers. A worker that dies meanwhile gives none. */
export async function askEach<T>(
  workers: Iterable<WorkerProcess>,
  question: (worker: WorkerProcess) => Promise<T>,
): Promise<T[]> {
  const outcomes = await Promise.allSettled([...workers].map(question));
  return outcomes.flatMap((outcome) => {
    if (outcome.status === 'fulfilled') return [outcome.value];
    if (outcome.reason instanceof ProcessGoneError) return [];
    throw outcome.reason;
  });
}

export class WorkerProcess {
  readonly channel: Channel<WorkerCalls>;
  /** Resolves to the signal or status that ended the worker, once all that it sent has been read. */
  readonly ended: Promise<string>;
  lastSnapshot: Partial<Snapshot> = {};
  /** Whether PostgreSQL refused the worker's lookup role, as of its last answer to `ping`. */
  lockedOut = false;
  private readonly child: ChildProcess;
  private asking: Promise<unknown> | undefined;
  private killedFor: string | undefined;
  /** Resolves the `give` that is under way. */
  private given: ((alive: boolean) => void) | undefined;

  constructor(
    entry: string,
    readonly number: number,
    calls: ParentCalls,
    sink: LogSink,
  ) {
    const child = (this.child = forkWorker(entry, number));
    const { pid, stderr } = child;
    this.channel = new Channel(child, calls);
    // A worker exits when its parent has gone, but only if its event loop still turns.
    if (pid !== undefined) child.once('exit', afterOurDeath('kill -s KILL "$1"', String(pid)));
    if (stderr) createInterface({ input: stderr }).on('line', (line) => sink.write(`${line}\n`));
    this.ended = new Promise((resolve) => {
      child.on('close', (status, signal) =>
        resolve(this.killedFor ?? signal ?? `status ${status}`),
      );
      child.on('error', (error) => {
        if (pid === undefined) resolve(error.message);
      });
    });
    void this.ended.then(() => this.given?.(false));
    child.on('disconnect', () => this.kill());
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  get connected(): boolean {
    return this.child.connected;
  }

  /**
   * Resolves when the parent may close its copy of the connection: the worker has its own, had no
   * descriptor left for it, or has died, which gives false. Only one call may be under way.
   */
  give(socket: Socket): Promise<boolean> {
    return new Promise((resolve) => {
      this.given = resolve;
      // Without `keepOpen`, Node would take the socket from us, and never close it if the worker died.
      this.child.send({}, socket, { keepOpen: true }, () => {});
      // Node writes no further message until the worker has acknowledged the socket.
      this.child.send({}, (error) => resolve(!error));
    });
  }

  async refreshSnapshot(): Promise<void> {
    this.asking ??= this.channel
      .call('snapshot')
      .then((snapshot) => (this.lastSnapshot = snapshot))
      .finally(() => (this.asking = undefined));
    await promptly(this.asking);
  }

  /** Seconds are counted, not measured, so that a pause of the whole machine kills nobody. */
  killIfHung(loaded: Promise<void>): void {
    let unanswered = 0;
    // A call that comes before the worker's code has loaded is lost.
    const ping = async (): Promise<void> => {
      await loaded;
      ({ lockedOut: this.lockedOut } = await this.channel.call('ping'));
    };
    const timer = setInterval(() => {
      if (unanswered++ === 0) {
        ping().then(
          () => (unanswered = 0),
          () => {},
        );
      } else if (unanswered > HUNG_AFTER_SECONDS) {
        this.killedFor = `it did not answer for ${HUNG_AFTER_SECONDS} seconds`;
        this.kill();
      }
    }, 1000).unref();
    void this.ended.then(() => clearInterval(timer));
  }

  kill(): void {
    this.child.kill('SIGKILL');
  }
}
