import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from './random.js';
import type { CheckedConnection } from './connection.js';
import { SESSION_MODE_CLIENTS, SESSION_USER, type Testbed, TRANSACTION_USERS } from './testbed.js';
import { Session } from './session.js';

/** Stands for a client that only reads. Its reads wait behind the writes of others of its role. */
const READER = 'reader';
/** Each client's role. Both halves are alike, since only the first asks for cancels. */
export const CLIENTS = [1, 2].flatMap(() => [
  ...[1, 2, 3].flatMap(() => TRANSACTION_USERS),
  ...Array<string>(SESSION_MODE_CLIENTS / 2).fill(SESSION_USER),
  READER,
  READER,
]);
/** In pieces of work. Others may have to wait for all of a session in session mode. */
const LONGEST_SESSION = { session: 30, transaction: 300 };
const RETRY_MS = 100;
/** The readers all send at multiples of this, so that their reads can share a server. */
const READ_INTERVAL_MS = 25;

/** The load: each client runs one session after another. */
export class Load {
  /** By client. */
  readonly connections = new Map<number, CheckedConnection>();
  private readonly clients: Promise<void>[];
  private working = true;

  constructor(
    private readonly testbed: Testbed,
    random: Random,
    private readonly longestPauseMs: number,
  ) {
    this.clients = CLIENTS.map((_, client) => this.work(client, random.fork(client)));
  }

  async stop() {
    this.working = false;
    await Promise.all(this.clients);
  }

  private async work(client: number, slotRandom: Random) {
    const { testbed } = this;
    for (let round = 0; this.working && testbed.proxy.running; round++) {
      const random = slotRandom.fork(round);
      const reads = CLIENTS[client] === READER;
      const session = await (reads
        ? Session.connectReader(testbed, random)
        : Session.connect(testbed, random, CLIENTS[client]!));
      if (typeof session === 'string') {
        if (!testbed.disrupted) testbed.findings.add('bystander', `a login failed: ${session}`);
        await sleep(RETRY_MS);
        continue;
      }
      const { connection } = session;
      this.connections.set(client, connection);
      const longest = LONGEST_SESSION[session.inSessionMode ? 'session' : 'transaction'];
      for (
        let left = random.between(5, longest);
        left > 0 && this.working && connection.open;
        left--
      ) {
        await (reads ? session.read() : session.work());
        if (reads) await sleep(READ_INTERVAL_MS - (performance.now() % READ_INTERVAL_MS));
        else if (random.oneIn(2)) await sleep(random.between(0, this.longestPauseMs));
      }
      this.connections.delete(client);
      await session.leave();
    }
  }
}
