// Passes the connections that the parent accepts to the workers in turn: `Distributor` in the
// parent, and `receiveConnections` in each worker.
//
// Node's cluster module does the same job, but it keeps a connection open for good when its worker
// dies on the way, stops using a worker that once ran out of descriptors, and closes an inherited
// socket when the last worker stops listening. Left to the kernel, most connections would go to one
// or two workers.

import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ListenConfig } from '../config/model.js';
import type { WorkerProcess } from './worker-process.js';

const SETTLE_POLL_MS = 5;
/** Stands in for a `listen.max_clients` of 0 in the queue's bound. */
const UNLIMITED_QUEUE = 100_000;

export function receiveConnections(accept: (socket: Socket) => void): void {
  process.on('message', (_message, handle) => {
    if (handle instanceof Socket) accept(handle);
  });
}

export class Distributor {
  /** Accepted connections, oldest first. */
  private readonly waiting = new Set<Socket>();
  /** Each worker takes one connection at a time, so a worker that hangs holds up only that one. */
  private readonly free = new Set<WorkerProcess>();
  private underWay = 0;

  addWorker(worker: WorkerProcess): void {
    this.free.add(worker);
    void worker.ended.then(() => this.free.delete(worker));
    this.dispatch();
  }

  /** The socket must be paused, so that the parent reads none of the client's bytes. */
  addConnection(socket: Socket, settings: ListenConfig): void {
    socket.on('error', () => {});
    const bound = settings.backlog + (settings.max_clients || UNLIMITED_QUEUE);
    if (this.waiting.size >= bound) return void socket.destroy();
    this.waiting.add(socket);
    this.dispatch();
    if (!this.waiting.has(socket)) return;
    // While no worker can start, nothing else would end the client's wait.
    socket.setTimeout(settings.login_timeout, () => {
      if (this.waiting.delete(socket)) socket.destroy();
    });
  }

  /** Resolves when the workers have every connection, or no worker is left. */
  async settled(): Promise<void> {
    while (this.underWay > 0) await sleep(SETTLE_POLL_MS);
  }

  private dispatch(): void {
    for (const worker of this.free) {
      const [socket] = this.waiting;
      if (!socket) return;
      void this.pass(socket, worker);
    }
  }

  private async pass(socket: Socket, worker: WorkerProcess): Promise<void> {
    this.waiting.delete(socket);
    this.free.delete(worker);
    this.underWay++;
    const alive = await worker.give(socket);
    socket.destroy();
    this.underWay--;
    if (alive) this.free.add(worker);
    this.dispatch();
  }
}
