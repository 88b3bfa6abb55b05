// A client with a thread of its own, which the load does not hold up. It sends one small query after
// another, and answers each message with its longest wait since the last.
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import pg from 'pg';

const client = new pg.Client(workerData);
await client.connect();
let longestMs = 0;
parentPort.on('message', () => {
  parentPort.postMessage(longestMs);
  longestMs = 0;
});
for (;;) {
  const start = performance.now();
  await client.query('SELECT 1');
  longestMs = Math.max(longestMs, performance.now() - start);
  await sleep(1);
}
