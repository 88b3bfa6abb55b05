import { msg } from '../support/index.js';

/** A message from a client, as plain data that a failure report can print. */
export type Request =
  | ['query', sql: string]
  | ['parse', name: string, sql: string, types?: readonly number[]]
  | ['bind', statement: string, values?: (string | null)[], portal?: string]
  | ['describe', kind: 'S' | 'P', name: string]
  | ['execute', portal?: string, maxRows?: number]
  | ['close', kind: 'S' | 'P', name: string]
  | ['copyData', data: string]
  | ['copyDone' | 'copyFail' | 'sync' | 'flush'];

/** Stands in SQL for a number that no other connection of the scenario has, to keep locks apart. */
export const OWN_NUMBER = ':own';

export function encode(request: Request, connection: number) {
  const own = (sql: string) => sql.replaceAll(OWN_NUMBER, String(connection));
  switch (request[0]) {
    case 'query':
      return msg.query(own(request[1]));
    case 'parse':
      return msg.parse(own(request[2]), request[1], request[3]);
    case 'bind':
      return msg.bind(request[1], request[2], request[3]);
    case 'describe':
    case 'close':
      return msg[request[0]](request[1], request[2]);
    case 'execute':
      return msg.execute(request[1], request[2]);
    case 'copyData':
      return msg.copyData(request[1]);
    case 'copyFail':
      return msg.copyFail('given up');
    default:
      return msg[request[0]]();
  }
}

type Kind = Request[0];

/** The types of reply that complete each request. The others get none of their own. */
const LAST_REPLIES: Partial<Record<Kind, string>> = {
  query: 'Z',
  sync: 'Z',
  parse: '1',
  bind: '2',
  close: '3',
  describe: 'Tn',
  execute: 'CIs',
};

/** Tells from the protocol's rules whether the server has said all that it is going to. */
export class Conversation {
  private unanswered: Kind[] = [];
  private skipping = false;
  private awaitsCopyData = false;
  private unsynced = false;
  private status = 'I';

  /** Outside any transaction, batch or COPY. */
  get idle() {
    return this.status === 'I' && !this.unsynced && this.unanswered.length === 0;
  }

  get expectsReply() {
    if (this.awaitsCopyData) {
      // COPY ignores these.
      while (/sync|flush/.test(this.unanswered[1] ?? '')) this.unanswered.splice(1, 1);
      if (this.unanswered.length === 1) return false;
      this.awaitsCopyData = false;
    }
    for (let next; (next = this.unanswered[0]); this.unanswered.shift()) {
      if (next === 'sync') this.skipping = false;
      if (LAST_REPLIES[next] && !this.skipping) return true;
    }
    return false;
  }

  sent(requests: Request[]) {
    this.unanswered.push(...requests.map(([kind]) => kind));
  }

  received(type: string, body: Buffer) {
    const current = this.unanswered[0]!;
    if (type === 'Z') this.status = body.toString();
    this.unsynced = type !== 'Z';
    if (type === 'G') this.awaitsCopyData = true;
    else if (type === 'E') this.skipping = current !== 'query' && current !== 'sync';
    else if (LAST_REPLIES[current]?.includes(type)) this.unanswered.shift();
  }
}
