import { isDeepStrictEqual } from 'node:util';
import { allowListed, isListed } from './differences.js';
import type { Request } from './requests.js';
import type { Scenario } from './scenarios.js';
import { OBSERVE } from './sql.js';
import type { Event, ClientSet } from './client-set.js';

interface Observation {
  readonly event: Event;
  readonly replies: string[];
  /** By client, all that it has been notified of so far. */
  readonly notifications: Map<number, string[]>;
}

/**
 * Plays a scenario over direct connections. A step is left out if every server of the pool would
 * be taken by then, so the pool may hold on to a server only while a client really has a use for it.
 */
class DirectRun {
  readonly observations: Observation[] = [];
  private readonly holders = new Set<number>();
  /** By client, the rest of a move that takes several round trips. */
  private readonly unfinished = new Map<number, Request[][]>();
  private readonly overtaken = new Set<number>();
  private listens = false;

  constructor(
    private readonly direct: ClientSet,
    private readonly scenario: Scenario,
  ) {}

  async run() {
    for (const { client, move } of this.scenario.steps) {
      if (move === 'migrate') {
        if (this.idleClients.length === this.direct.clients.size) await this.play({ kind: move });
      } else if (move === 'vanish' || move === 'terminate') {
        await this.leave(client, move === 'terminate');
      } else if ('crowd' in move) {
        const clients = this.idleClients.filter((it) => this.mayAct(it) && !this.rest(it).length);
        await this.play({ kind: 'crowd', clients, requests: move.crowd });
      } else if (this.mayAct(client)) {
        const [first, ...rest] = move;
        await this.finishMove(client);
        const hasStartupValues = Object.keys(this.scenario.startups[client]!).length > 0;
        const holdsServer = this.holders.has(client);
        const overtaken = this.overtaken.has(client);
        if (isListed(move, { hasStartupValues, holdsServer, overtaken })) continue;
        await this.send(client, first!);
        this.unfinished.set(client, rest);
      }
    }
    // Those who hold a server go first, which frees it for the others.
    for (const client of new Set([...this.holders, ...this.direct.clients.keys()])) {
      await this.finishMove(client);
      await this.send(client, [['sync'], ['query', 'COMMIT'], ['query', OBSERVE]]);
      await this.leave(client, true);
    }
  }

  private get idleClients() {
    return [...this.direct.clients].filter(([, it]) => it.conversation.idle).map(([key]) => key);
  }

  private rest(client: number) {
    return this.unfinished.get(client) ?? [];
  }

  private mayAct(client: number) {
    return this.holders.has(client) || this.holders.size < this.scenario.poolSize;
  }

  private async finishMove(client: number) {
    for (const requests of this.rest(client).splice(0)) await this.send(client, requests);
  }

  private async send(client: number, requests: Request[]) {
    if (!this.direct.clients.has(client)) {
      await this.play({ kind: 'connect', client, parameters: this.scenario.startups[client]! });
    }
    this.listens ||= JSON.stringify(requests).includes('LISTEN');
    await this.play({ kind: 'send', client, requests });
    const connection = this.direct.clients.get(client)!;
    if (!connection.conversation.idle || (await connection.holdsState())) this.holders.add(client);
    else this.holders.delete(client);
  }

  private async leave(client: number, politely: boolean) {
    if (!this.direct.clients.has(client)) return;
    this.holders.delete(client);
    this.unfinished.delete(client);
    await this.play({ kind: 'leave', client, politely });
  }

  private async play(event: Event) {
    const { clients } = this.direct;
    const replies = await this.direct.play(event);
    if (replies.some((line) => line.startsWith('('))) {
      throw new Error(`PostgreSQL itself did not answer ${JSON.stringify(event)}: ${replies}`);
    }
    for (const [client, { conversation }] of clients) {
      if (conversation.idle) this.overtaken.delete(client);
      else if (this.listens && !('client' in event && event.client === client))
        this.overtaken.add(client);
    }
    // A round trip brings in every notification that is due.
    for (const client of this.listens ? this.idleClients : []) {
      await clients.get(client)!.exchange([['sync']]);
    }
    const notifications = new Map([...clients].map(([key, it]) => [key, [...it.notifications]]));
    this.observations.push({ event, replies, notifications });
  }
}

/** Throws, with the events that led there, at the first thing that the pool does differently. */
export async function compare(scenario: Scenario, direct: ClientSet, pooled: ClientSet) {
  const directRun = new DirectRun(direct, scenario);
  let committed;
  try {
    await directRun.run();
  } finally {
    committed = await direct.end();
  }

  const history: string[] = [`a pool of ${scenario.poolSize}`];
  const agree = (what: string, expected: string[], actual: string[]) => {
    if (isDeepStrictEqual(allowListed(expected, actual), actual)) return;
    const list = (lines: string[]) => lines.map((line) => `    ${line}`);
    const report = [`${what} differ after`, ...list(history)];
    report.push('  direct:', ...list(expected), '  pooled:', ...list(actual));
    throw new Error(report.join('\n'));
  };

  let committedPooled;
  try {
    for (const { event, replies, notifications } of directRun.observations) {
      history.push(JSON.stringify(Object.values(event)));
      agree('The replies', replies, await pooled.play(event));
      for (const [client, expected] of notifications) {
        const connection = pooled.clients.get(client)!;
        await connection.awaitNotifications(expected.length);
        agree(`The notifications of client ${client}`, expected, connection.notifications);
      }
    }
  } finally {
    committedPooled = await pooled.end();
  }
  agree('The committed rows', committed, committedPooled);
}
