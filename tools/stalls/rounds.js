// Loaded into the proxy. It notes the CPU time, in ms, of each round of the event loop that was long.
// Unlike a wait, that says little about what else the machine is doing. A pipe could block, so it
// writes to a file.
import { openSync, readSync, writeSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';

const SHORTEST_REPORTED_MS = 1;

if (isMainThread) {
  const schedstat = openSync(`/proc/self/task/${process.pid}/schedstat`, 'r');
  const notes = openSync(process.env.ROUNDS_FILE, 'a');
  const buffer = Buffer.alloc(64);
  const cpuMs = () =>
    parseInt(buffer.toString('latin1', 0, readSync(schedstat, buffer, 0, 64, 0))) / 1e6;
  let last = cpuMs();
  setInterval(() => {
    const spent = cpuMs() - last;
    last += spent;
    if (spent > SHORTEST_REPORTED_MS) writeSync(notes, `${spent}\n`);
  }, 1).unref();
}
