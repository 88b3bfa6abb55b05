// The process's own resources. `processSnapshot` reads its memory and CPU time for the metrics, and
// `watchDescriptors` logs when it has run out of file descriptors.

import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';
import { performance } from 'node:perf_hooks';
import { codeOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { memory as budget } from '../base/memory.js';
import type { LogCounts } from './logger.js';
import type { Snapshot } from './snapshot.js';

let lastMemoryUsage = process.memoryUsage();

/** On Linux this opens a file, and metrics are wanted most when no descriptor is left. */
function memoryUsage(): NodeJS.MemoryUsage {
  try {
    return (lastMemoryUsage = process.memoryUsage());
  } catch {
    return lastMemoryUsage;
  }
}

export function processSnapshot(
  worker: number,
  logLines: LogCounts,
): Pick<Snapshot, 'processes' | 'work'> {
  const memory = memoryUsage();
  const cpu = process.cpuUsage();
  return {
    processes: [
      {
        worker,
        residentBytes: memory.rss,
        heapBytes: memory.heapTotal,
        heapUsedBytes: memory.heapUsed,
        bufferBytes: memory.arrayBuffers,
        ...(budget.limit < Infinity && {
          budget: { limit: budget.limit, uses: { ...budget.uses } },
        }),
      },
    ],
    work: [
      {
        worker,
        cpuMs: (cpu.user + cpu.system) / 1000,
        busyMs: performance.eventLoopUtilization().active,
        logLinesDropped: logLines.dropped,
        logLinesSuppressed: logLines.suppressed,
      },
    ],
  };
}

const DESCRIPTOR_CHECK_MS = 1000;

/**
 * Logs when this process has no descriptor left, and when it has again. Nothing else would: libuv
 * then closes each new connection without telling the program.
 */
export function watchDescriptors(log: Logger): void {
  let wasShort = false;
  setInterval(() => {
    const code = shortage();
    if (code) {
      log.error(
        { code, hint: 'raise the limit on open files, or lower listen.max_clients' },
        'out of file descriptors: new connections are dropped',
      );
    } else if (wasShort) {
      log.info('file descriptors are available again');
    }
    wasShort = code !== undefined;
  }, DESCRIPTOR_CHECK_MS).unref();
}

function shortage(): string | undefined {
  try {
    closeSync(openSync(devNull, 'r'));
    return undefined;
  } catch (error) {
    const code = codeOf(error);
    return code === 'EMFILE' || code === 'ENFILE' ? code : undefined;
  }
}
