import { performance } from 'node:perf_hooks';
import type { LogCounts } from './logger.js';
import type { Snapshot } from './snapshot.js';

export function processSnapshot(
  worker: number,
  logLines: LogCounts,
): Pick<Snapshot, 'processes' | 'work'> {
  const memory = process.memoryUsage();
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
