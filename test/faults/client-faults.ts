import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from './random.js';
import { type Fault, repeatedly } from './fault.js';
import { CLIENTS } from './load.js';
import { LIMITS, type Testbed, VISITOR } from './testbed.js';
import { Session } from './session.js';

/** Logs them in all at once. Those who then get an answer were all connected at one instant. */
export async function admitCrowd(testbed: Testbed, random: Random, users: readonly string[]) {
  const logins = await Promise.all(
    users.map((user, at) => Session.connect(testbed, random.fork(at), user, testbed.proxy)),
  );
  const sessions = logins.filter((login) => typeof login !== 'string');
  const answered = await Promise.all(sessions.map((session) => session.transfer()));
  await Promise.all(sessions.map(({ connection }) => connection.terminate()));
  return answered.filter(Boolean).length;
}

export const CLIENT_FAULTS: readonly Fault[] = [
  {
    name: 'cancel requests rain',
    kind: 'harmless',
    strike: ({ testbed, load, random }) =>
      repeatedly(10, async () => {
        // The other clients never ask for a cancel, and so must never get one.
        const connection = load.connections.get(random.between(0, CLIENTS.length / 2 - 1));
        if (!connection) return;
        connection.cancelled = true;
        const request = connection.wire.cancel(testbed.front).catch(() => {});
        await Promise.race([request, sleep(50)]);
      }),
  },
  {
    name: 'clients vanish',
    kind: 'harmless',
    strike: ({ load, random }) =>
      repeatedly(40, () => {
        const connection = random.pick([...load.connections.values(), undefined]);
        if (connection) connection.vanishing = true;
      }),
  },
  {
    name: 'a crowd arrives',
    kind: 'harmless',
    combinesWith: 'no outage',
    strike: ({ testbed, random }) => {
      const crowd = admitCrowd(testbed, random, Array(3 * LIMITS.visitors).fill(VISITOR));
      return async () => {
        const admitted = await crowd;
        if (admitted <= LIMITS.visitors) return;
        testbed.findings.add('limit', `${admitted} clients got past a limit of ${LIMITS.visitors}`);
      };
    },
  },
];
