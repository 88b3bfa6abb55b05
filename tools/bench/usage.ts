import { readdirSync, readFileSync } from 'node:fs';
import { sum } from './statistics.js';

const SAMPLE_EVERY_MS = 50;

/** The share of a run, at each end, that is left out because it holds logins and disconnects. */
const EDGE = 0.1;

function threadFiles(pid: number, name: string): string[] {
  return readdirSync(`/proc/${pid}/task`).map((thread) =>
    readFileSync(`/proc/${pid}/task/${thread}/${name}`, 'latin1'),
  );
}

/** In user and kernel mode. schedstat has nanoseconds, where /proc/PID/stat has only 10 ms ticks. */
export function cpuMsOf(pid: number): number {
  return sum(threadFiles(pid, 'schedstat').map((text) => parseInt(text))) / 1e6;
}

/** Resident memory now, or at its peak. */
export function memoryMbOf(pid: number, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'latin1');
  return (Number(new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(status)?.[1]) * 1024) / 1e6;
}

function withDescendants(pid: number): number[] {
  const children = threadFiles(pid, 'children').join(' ').match(/\d+/g) ?? [];
  return [pid, ...children.flatMap((child) => withDescendants(Number(child)))];
}

/** What a process and its children use, read from Linux's /proc. */
export class UsageMeter {
  private readonly pids: readonly number[];
  private readonly samples: { at: number; cpuMs: number }[] = [];
  private readonly timer = setInterval(() => this.sample(), SAMPLE_EVERY_MS);
  private failure: unknown;

  constructor(pid: number) {
    this.pids = withDescendants(pid);
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** The rate of CPU use in the steady middle of the load that has just ended. */
  cores(loadSeconds: number): number {
    if (this.failure) throw new Error('the pooler lost a process', { cause: this.failure });
    const end = performance.now();
    const steady = this.samples.filter(({ at }) => {
      const fromEnd = (end - at) / 1000 / loadSeconds;
      return fromEnd >= EDGE && fromEnd <= 1 - EDGE;
    });
    const [first, last] = [steady[0], steady.at(-1)];
    if (!first || !last || first === last) throw new Error('too few CPU samples: raise --seconds');
    return (last.cpuMs - first.cpuMs) / (last.at - first.at);
  }

  residentMb(): number {
    return sum(this.pids.map((pid) => memoryMbOf(pid, 'VmRSS')));
  }

  private sample(): void {
    try {
      const cpuMs = sum(this.pids.map(cpuMsOf));
      this.samples.push({ at: performance.now(), cpuMs });
    } catch (error) {
      this.failure = error;
    }
  }
}
