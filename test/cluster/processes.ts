import { existsSync, readFileSync } from 'node:fs';
import type pg from 'pg';
import { originOf } from '../../src/clients/cancel-key.js';
import { waitFor, type RunningProxy } from '../support/index.js';

/** The process id of each worker, by its number. */
export function workerPids(proxy: RunningProxy) {
  const starts = proxy.logs.filter(({ msg }) => msg === 'a worker has started');
  return new Map<number, number>(starts.map(({ worker, workerPid }) => [worker, workerPid]));
}

/** Kills a worker. The function that it returns waits for the replacement. */
export function killWorker(proxy: RunningProxy, worker: number) {
  const pid = workerPids(proxy).get(worker)!;
  process.kill(pid, 'SIGKILL');
  return () => waitFor(() => workerPids(proxy).get(worker) !== pid);
}

export function isRunning(pid: number) {
  try {
    process.kill(pid, 0);
    // In a container without an init process, nothing reaps an orphan.
    return !existsSync('/proc') || !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z ');
  } catch {
    return false;
  }
}

export function workerOf(client: object) {
  const { processID } = client as { processID: number };
  return originOf({ processId: processID, secretKey: Buffer.alloc(0) }).worker;
}

export async function connectAt(proxy: RunningProxy, worker: number, login: pg.ClientConfig) {
  for (;;) {
    const client = await proxy.connect(login);
    if (workerOf(client) === worker) return client;
    await client.end();
  }
}
