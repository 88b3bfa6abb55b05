// The process's log. `Logging.open` makes a pino logger whose repeated warnings `LogLimiter` holds back,
// and whose lines `LogSink` writes or drops, so that neither a flood nor a stalled reader stops the proxy.

import type { Writable } from 'node:stream';
import { pino, type LogFn } from 'pino';
import { messageOf, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { printableJson } from './format.js';

export interface LogSettings {
  readonly level: string;
  readonly format: string;
}

export interface LogCounts {
  readonly dropped: number;
  readonly suppressed: number;
}

type Formatter = (json: string) => string;

const FLUSH_LIMIT_MS = 1000;
const LIMITED_FROM_LEVEL = pino.levels.values.warn!;
/** The fields that make two lines with one message different events. */
const SUBJECT_FIELDS = ['reason', 'code', 'database', 'user', 'host', 'file', 'repeated'];
const MAX_SUBJECT_LENGTH = 500;

export class Logging {
  readonly log: Logger;
  /** Also takes the finished lines of other processes. */
  readonly sink: LogSink;
  private readonly limiter = new LogLimiter();
  private suppressed = 0;

  private constructor(level: string, format: Formatter, stream: Writable) {
    this.sink = new LogSink(stream, (dropped) =>
      this.log.warn({ dropped }, 'log lines were dropped because the log was not being read'),
    );
    const admit = this.admit.bind(this);
    this.log = pino(
      {
        level,
        base: { pid: process.pid },
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (label) => ({ level: label }) },
        serializers: { err: describeError },
        hooks: {
          logMethod(args, write, severity): void {
            if (severity < LIMITED_FROM_LEVEL || admit(this, args)) write.apply(this, args);
          },
        },
      },
      { write: (json) => this.sink.write(printableJson(format(json))) },
    );
  }

  static async open(
    settings: LogSettings,
    stream: Writable & { isTTY?: boolean } = process.stderr,
  ): Promise<Logging> {
    const asText = logFormatOn(stream, settings) === 'text';
    const format: Formatter = asText ? await textFormatter(stream.isTTY === true) : (json) => json;
    return new Logging(settings.level, format, stream);
  }

  counts(): LogCounts {
    return { dropped: this.sink.dropped, suppressed: this.suppressed };
  }

  /** To be awaited before the process exits. */
  flush(): Promise<void> {
    this.endWindow();
    return this.sink.flush(FLUSH_LIMIT_MS);
  }

  private admit(log: Logger, [first, second]: Parameters<LogFn>): boolean {
    if (this.limiter.isEmpty) setTimeout(() => this.endWindow(), LOG_WINDOW_MS).unref();
    const [fields, message] = typeof first === 'string' ? [{}, first] : [first as object, second];
    if (this.limiter.admit(message ?? '', () => subjectOf({ ...log.bindings(), ...fields }))) {
      return true;
    }
    this.suppressed++;
    return false;
  }

  private endWindow(): void {
    for (const [repeated, count] of this.limiter.endWindow()) {
      this.log.warn({ repeated, count }, 'repeats of a log line were held back');
    }
  }
}

/** Settles `auto`. */
export function logFormatOn(stream: { isTTY?: boolean }, { format }: LogSettings): 'json' | 'text' {
  return format === 'json' || (format === 'auto' && !stream.isTTY) ? 'json' : 'text';
}

function subjectOf(fields: Record<string, unknown>): string {
  const cause = fields.err === undefined ? '' : messageOf(fields.err);
  const values = SUBJECT_FIELDS.map((name) => fields[name]);
  return [...values.filter((value) => typeof value === 'string'), cause]
    .join('\0')
    .slice(0, MAX_SUBJECT_LENGTH);
}

/** Picks the fields to log, since a server's or a driver's error can carry statements and values. */
function describeError(error: unknown): object {
  if (!(error instanceof Error)) return { message: String(error) };
  const { message, code } = error as NodeJS.ErrnoException;
  if (!(error instanceof PgError)) {
    return { message, code, stack: code === undefined ? error.stack : undefined };
  }
  const bug = code === 'XX000' && error.cause instanceof Error ? error.cause : undefined;
  return { message, code, cause: error.operatorNote, stack: bug?.stack };
}

async function textFormatter(colorize: boolean): Promise<Formatter> {
  const { prettyFactory } = await import('pino-pretty');
  return prettyFactory({
    colorize,
    singleLine: true,
    ignore: 'pid',
    errorLikeObjectKeys: [],
    translateTime: 'SYS:yyyy-mm-dd HH:MM:ss.l',
  });
}

const LOG_WINDOW_MS = 10_000;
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

/** Decides which repeats of a line are written. `Logging` ends each window. */
class LogLimiter {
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

/** How much may wait for a reader that has stalled. Later lines are dropped and counted. */
export const MAX_QUEUED_LOG_BYTES = 1 << 20;

/**
 * Writes lines to a stream without ever waiting for it, and outlives its reader. `pino.destination`
 * would not do: with a stalled reader, its last flush keeps the process from exiting.
 */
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
