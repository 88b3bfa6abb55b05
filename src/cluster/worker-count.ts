import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import type { Config } from '../config/model.js';
import { MAX_WORKERS } from '../config/schema/root.js';

export function workerCount({ workers }: Config): number {
  if (workers !== 'auto') return workers;
  return Math.min(availableParallelism(), cpuQuota(), MAX_WORKERS);
}

/** A container's CPU limit, which Node 20 does not take into account. */
function cpuQuota(): number {
  try {
    const [quota, period] = readFileSync('/sys/fs/cgroup/cpu.max', 'utf8').split(' ').map(Number);
    return Math.ceil(quota! / period!) || Infinity;
  } catch {
    return Infinity;
  }
}
