// Turns `auto` into numbers for this machine or container: `workerCount` for `workers`, and
// `memoryLimit` for `memory_budget`.

import { readFileSync } from 'node:fs';
import { availableParallelism, totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';
import type { Config } from '../config/model.js';
import { MAX_WORKERS, MAX_AUTO_MEMORY_BUDGET, MIN_MEMORY_BUDGET } from '../config/schema/root.js';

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

const MB = 1 << 20;
/** The bound on the catalog's maps, which the budget does not count. */
const CATALOG_BYTES = 32 * MB;
/** The program and its caches: on the heap, and with Node itself. */
const OWN_HEAP_BYTES = 32 * MB;
const OWN_RESIDENT_BYTES = 96 * MB;

/** What one process has to live within. */
export interface Room {
  readonly heapBytes: number;
  readonly residentBytes: number;
}

export function memoryLimit(config: Config): number {
  if (config.memory_budget !== 'auto') return config.memory_budget;
  const workers = workerCount(config);
  const machineBytes = Math.min(process.constrainedMemory() || Infinity, totalmem());
  const parentBytes = workers > 1 ? OWN_RESIDENT_BYTES : 0;
  const residentBytes = (machineBytes - parentBytes) / workers;
  return budgetWithin({ heapBytes: oldSpaceBytes(), residentBytes });
}

/** Half of what is spare, since garbage and the clients' own objects need the rest. */
export function budgetWithin({ heapBytes, residentBytes }: Room): number {
  const spare =
    Math.min(heapBytes - OWN_HEAP_BYTES, residentBytes - OWN_RESIDENT_BYTES) - CATALOG_BYTES;
  return Math.max(MIN_MEMORY_BUDGET, Math.min(MAX_AUTO_MEMORY_BUDGET, Math.floor(spare / 2)));
}

/** V8's own figure includes a young generation, in which nothing stays. */
function oldSpaceBytes(): number {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const megabytes = [...options.matchAll(/max.old.space.size[= ](\d+)/g)].at(-1)?.[1];
  return Number(megabytes) * MB || getHeapStatistics().heap_size_limit;
}
