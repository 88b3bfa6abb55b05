// Bugs that the fault suite's checks must catch. Each is made on the wire or by a wrong configuration,
// so none depends on the proxy's source.

import { frame, Message, msg, Wire } from '../support/index.js';
import type { Check } from './findings.js';
import { CHANNELS, DATABASE } from './ledger.js';
import type { Random } from './random.js';
import { checkRest, fillClientSlots, fillServerSlots, overfillPool } from './rest.js';
import type { Rewrite, Tamper } from './shim.js';
import { LIMITS, SESSION_USER, type Testbed, VISITOR } from './testbed.js';

export interface Plant {
  readonly name: string;
  readonly caughtBy: Check;
  /** The finding must be this one, not a side effect of the bug. */
  readonly saying: RegExp;
  /** Acts between the clients and the proxy. */
  readonly clientLeg?: Tamper;
  /** Acts between the proxy and PostgreSQL. */
  readonly serverLeg?: Tamper;
  /** A change to the configuration that the checks are not told of. */
  readonly config?: (testbed: Testbed) => object;
  /** What brings it out: the load with these faults, or this in place of the load. By default, the load. */
  readonly needs?: RegExp | ((testbed: Testbed, random: Random) => Promise<unknown>);
  /** For a bug that shows only when a wait is given up. */
  readonly patienceMs?: number;
}

/** Replaces text in the clients' Query messages. */
function editQueries(
  pattern: RegExp,
  replacement: string | ((...groups: string[]) => string),
): Tamper {
  const replace = typeof replacement === 'string' ? () => replacement : replacement;
  const toServer: Rewrite = ({ type, body }) => {
    if (type === 'Q') return [new Message(type, Buffer.from(`${body}`.replace(pattern, replace)))];
  };
  return () => ({ toServer });
}

function editReplies(toClient: Rewrite): Tamper {
  return () => ({ toClient });
}

/** Keeps notifications back until a ReadyForQuery with this status has passed. */
function notifyAfterReady(status: string): Tamper {
  return () => {
    const held: Message[] = [];
    const toClient: Rewrite = (message) => {
      if (message.type === 'Z' && message.status === status) return [message, ...held.splice(0)];
      if (message.type !== 'A') return;
      held.push(message);
      return [];
    };
    return { toClient };
  };
}

function oneIn(count: number) {
  let calls = 0;
  return () => ++calls % count === 0;
}

const TRANSFER = /post\((\d+), 'both'\)/;
const cutsNow = oneIn(5);
const repeatTransfers = editQueries(TRANSFER, (call) => `least(${call}, ${call})`);

function misdeliverRows(): Tamper {
  const strikes = oneIn(20);
  let lastRow: Message | undefined;
  return editReplies((message) => {
    if (message.type !== 'D') return;
    const [other = message] = [lastRow];
    lastRow = message;
    return [strikes() ? other : message];
  });
}

function dropNotifications(): Tamper {
  const strikes = oneIn(5);
  return editReplies(({ type }) => (type === 'A' && strikes() ? [] : undefined));
}

function cancelEverybody(): Tamper {
  const requests = new Set<Buffer>();
  return ({ client, server }) => ({
    toClient({ type, body }) {
      if (type !== 'K') return;
      const request = msg.cancel(body.readInt32BE(), body.subarray(4));
      requests.add(request);
      client.on('close', () => requests.delete(request));
    },
    toServer({ type, body }) {
      if (![...requests].some((request) => request.equals(frame(type, body)))) return;
      const proxy = { host: server.remoteAddress!, port: server.remotePort! };
      if (!proxy.port) return;
      for (const request of requests) void Wire.open(proxy).then((wire) => wire.send(request));
    },
  });
}

/** Once a connection has been lost in its first moments, no other gets through for some seconds. */
function backOff(): Tamper {
  let retryAt = 0;
  return ({ server }) => {
    server.on('close', () => {
      if (server.bytesRead === 0) retryAt ||= performance.now() + 6000;
    });
    return { delayMs: Math.max(0, retryAt - performance.now()) };
  };
}

export const PLANTS: readonly Plant[] = [
  {
    name: 'a Sync is added for a client that has vanished',
    caughtBy: 'never-asked',
    saying: /unasked transfer .* is stored 1 times/,
    needs: /vanish/,
    clientLeg: ({ server }) => ({
      toServer: () => undefined,
      onClientClose: () => {
        server.write(Buffer.concat([msg.sync(), msg.query('COMMIT')]));
        setTimeout(() => server.end(), 100);
      },
    }),
  },
  {
    name: 'a statement is repeated',
    caughtBy: 'exactly-once',
    saying: /stored 2 times/,
    clientLeg: repeatTransfers,
  },
  {
    name: 'a statement is repeated for a client that gets no answer',
    caughtBy: 'at-most-once',
    saying: /stored 2 times/,
    clientLeg: (link) => ({
      ...repeatTransfers(link),
      toClient({ type }) {
        if (type !== 'N' || !cutsNow()) return;
        link.client.destroy();
        return [];
      },
    }),
  },
  {
    name: 'a transfer is acknowledged and not stored',
    caughtBy: 'exactly-once',
    saying: /stored 0 times/,
    clientLeg: editQueries(/'both'/, "'none'"),
  },
  {
    name: 'half a transfer is stored',
    caughtBy: 'atomic',
    saying: /1 debits and 0 credits/,
    clientLeg: editQueries(/'both'/, "'debit'"),
  },
  {
    name: "a client runs under another's setting",
    caughtBy: 'setting',
    saying: /expected the row .*tenant\d.*got .*common/,
    clientLeg: () => ({
      toServer({ type, body }) {
        const startup = body.toString('latin1').replace(/tenant=tenant\d+/, 'tenant=common');
        if (type === '') return [new Message(type, Buffer.from(startup, 'latin1'))];
      },
    }),
  },
  {
    name: 'what a function sets is lost',
    caughtBy: 'setting',
    saying: /expected the row/,
    clientLeg: editQueries(/FROM enter\(/, 'FROM lower('),
  },
  {
    name: 'a ParameterStatus is swallowed',
    caughtBy: 'setting',
    saying: /was told/,
    clientLeg: editReplies(({ type, body }) =>
      type === 'S' && /\0session\d/.test(`${body}`) ? [] : undefined,
    ),
  },
  {
    name: 'a row goes to the wrong client',
    caughtBy: 'reply',
    saying: /expected the row/,
    clientLeg: misdeliverRows(),
  },
  {
    name: 'a notice goes to the wrong client',
    caughtBy: 'reply',
    saying: /notice/,
    clientLeg: editReplies(({ type, body }) => {
      if (type === 'N')
        return [new Message(type, Buffer.from(`${body}`.replace('posted ', '$&9')))];
    }),
  },
  {
    name: 'a lock does not outlast its transaction',
    caughtBy: 'pin',
    saying: /expected the row .*lock/,
    clientLeg: editQueries(/pg_advisory_lock\(/, 'pg_advisory_xact_lock('),
  },
  {
    name: "currval gives another client's value",
    caughtBy: 'sequence',
    saying: /expected the row/,
    clientLeg: editQueries(/currval\('tickets'\)|lastval\(\)/, (call) => `${call} + 1`),
  },
  {
    name: 'a client in session mode changes servers',
    caughtBy: 'session',
    saying: /expected the row/,
    config: () => ({ users: { [SESSION_USER]: { pool: { mode: 'transaction' } } } }),
  },
  {
    name: 'UNLISTEN has no effect',
    caughtBy: 'stray-notification',
    saying: /does not listen/,
    clientLeg: editQueries(/^UNLISTEN [\w*]+/, 'UNLISTEN other'),
  },
  {
    name: 'a notification is repeated',
    caughtBy: 'stray-notification',
    saying: /second time/,
    clientLeg: editReplies((message) => (message.type === 'A' ? [message, message] : undefined)),
  },
  {
    name: 'a notification comes inside a transaction',
    caughtBy: 'stray-notification',
    saying: /inside a transaction/,
    clientLeg: notifyAfterReady('T'),
  },
  {
    name: 'a transfer is announced and not stored',
    caughtBy: 'stray-notification',
    saying: /not stored/,
    clientLeg: editQueries(
      TRANSFER,
      (_, id) => `(SELECT ${id} FROM pg_notify('${CHANNELS[+id! % CHANNELS.length]}', '${id}'))`,
    ),
  },
  {
    name: 'a notification is dropped',
    caughtBy: 'lost-notification',
    saying: /before the later/,
    clientLeg: dropNotifications(),
  },
  {
    name: "a client's own notification comes after its ReadyForQuery",
    caughtBy: 'lost-notification',
    saying: /own NOTIFY/,
    clientLeg: notifyAfterReady('I'),
  },
  {
    name: 'a cancel request hits every client',
    caughtBy: 'cancel',
    saying: /never asked for it/,
    needs: /cancel/,
    clientLeg: cancelEverybody(),
  },
  {
    name: 'a client is dropped for no reason',
    caughtBy: 'bystander',
    saying: /lost its connection/,
    clientLeg: ({ client }) => ({
      toServer: ({ type }) => void (type === 'H' && client.destroy()),
    }),
  },
  {
    name: 'a ReadyForQuery is swallowed',
    caughtBy: 'hang',
    saying: /still waits for CZ/,
    patienceMs: 2000,
    clientLeg: editReplies((reply) =>
      reply.type === 'Z' && reply.status === 'T' ? [] : undefined,
    ),
  },
  {
    name: 'a pool opens one server too many',
    caughtBy: 'limit',
    saying: /servers a role/,
    needs: overfillPool,
    config: () => ({ pool: { size: LIMITS.perRole + 1 } }),
  },
  {
    name: 'max_clients lets one too many in',
    caughtBy: 'limit',
    saying: /got past a limit/,
    needs: /crowd arrives/,
    config: () => ({ users: { [VISITOR]: { max_clients: LIMITS.visitors + 1 } } }),
  },
  {
    name: "a client's slot is never given back",
    caughtBy: 'rest',
    saying: /2 clients got 3/,
    needs: fillClientSlots,
    config: () => ({ users: { [VISITOR]: { max_clients: LIMITS.visitors - 1 } } }),
  },
  {
    name: "a server's slot is never given back",
    caughtBy: 'rest',
    saying: /servers are left/,
    needs: fillServerSlots,
    patienceMs: 2000,
    config: ({ serversInAll }) => ({
      databases: { [DATABASE]: { max_server_connections: serversInAll - 1 } },
    }),
  },
  {
    name: 'a transaction outlives its client',
    caughtBy: 'rest',
    saying: /backends that are not idle/,
    patienceMs: 1000,
    clientLeg: () => ({ onClientClose: () => {} }),
    async needs(testbed) {
      const wire = await Wire.connect(testbed.front, testbed.loginOf(SESSION_USER));
      await wire.query('BEGIN');
      wire.destroy();
      await checkRest(testbed);
    },
  },
  {
    name: 'logins to the server back off for too long',
    caughtBy: 'recovery',
    saying: /service resumed/,
    needs: /restarts/,
    serverLeg: backOff(),
  },
  {
    // This one comes last, since it leaves no proxy.
    name: 'the process ends',
    caughtBy: 'crash',
    saying: /it exited/,
    needs: ({ proxy }) => proxy.stop('SIGKILL'),
  },
];
