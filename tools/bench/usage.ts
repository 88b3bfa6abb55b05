/** What a process uses, read from Linux's /proc. */
import { readdirSync, readFileSync } from 'node:fs';
import { sum } from './statistics.js';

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

export function withDescendants(pid: number): number[] {
  const children = threadFiles(pid, 'children').join(' ').match(/\d+/g) ?? [];
  return [pid, ...children.flatMap((child) => withDescendants(Number(child)))];
}
