import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from './random.js';
import { type Testbed, TRANSACTION_USERS, USERS } from './testbed.js';
import { Session } from './session.js';

const RECOVERY_MS = 2000;
const RETRY_MS = 100;

/** Resolves once a new client of each role has had a transfer acknowledged. */
export async function serviceResumes(testbed: Testbed, random: Random, users = USERS) {
  const deadline = performance.now() + testbed.patienceMs;
  const served = async (user: string) => {
    let outcome = '';
    while (performance.now() < deadline && testbed.proxy.running) {
      const session = await Session.connect(testbed, random, user);
      if (typeof session === 'string') outcome = session;
      else if (await session.transfer().finally(() => session.connection.drop())) return;
      await sleep(RETRY_MS);
    }
    testbed.findings.add('hang', `${user} is still not served; the last refusal was ${outcome}`);
  };
  await Promise.all(users.map(served));
}

/** How long Linux has kept a process's main thread waiting for a core. Elsewhere, 0. */
function starvedMs(pid: number) {
  const file = `/proc/${pid}/schedstat`;
  return existsSync(file) ? Number(readFileSync(file, 'latin1').split(' ')[1]) / 1e6 : 0;
}

/**
 * To be called when PostgreSQL is back. A busy machine is not blamed on the proxy: the time for
 * which it, or the clients and relays in this process, had work but no core does not count.
 */
export async function timeRecovery(testbed: Testbed, random: Random) {
  const proxyPids = [testbed.proxy.pid, ...testbed.workerPids.values()];
  const before = new Map([process.pid, ...proxyPids].map((pid) => [pid, starvedMs(pid)]));
  const start = performance.now();
  // A client in session mode may have to wait for the end of another's whole session.
  await serviceResumes(testbed, random, TRANSACTION_USERS);
  const elapsed = Math.round(performance.now() - start);
  const starved = (pid: number) => Math.round(starvedMs(pid) - before.get(pid)!);
  const excused = starved(process.pid) + Math.max(...proxyPids.map(starved));
  if (elapsed - excused > RECOVERY_MS) {
    const what = `service resumed ${elapsed} ms after PostgreSQL, ${excused} ms of it without a core`;
    testbed.findings.add('recovery', what);
  }
  return elapsed;
}
