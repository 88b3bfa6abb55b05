import { performance } from 'node:perf_hooks';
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
