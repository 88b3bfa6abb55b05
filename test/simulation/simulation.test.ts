// The real proxy between model clients and model backends. A generated schedule
// decides what happens next, byte by byte, so it reaches interleavings that real sockets give only
// by chance. Only the clock, the clients' sockets and the opening of a server connection are replaced.

import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { TRUSTED_MS } from '../../src/catalog/catalog.js';
import { Logging } from '../../src/observe/logger.js';
import { fuzz } from '../support/fuzz.js';
import { msg } from '../support/messages.js';
import { ModelClient } from './model-client.js';
import { ModelHost } from './model-host.js';
import { accept, checkAttention, DATABASE, startSimulatedProxy } from './proxy.js';
import { clientOf, NUMBERS_PER_CLIENT, TRANSACTIONS, type TransactionKind } from './workload.js';

vi.mock(import('../../src/server/connect.js'), () => ({ openBackend: vi.fn() }));
vi.mock('../../src/net/socket-link.js', async (real) => {
  const { LINKS_BY_SOCKET } = await import('./memory-link.js');
  const SocketLink = function (socket: object) {
    return LINKS_BY_SOCKET.get(socket);
  };
  return { ...(await real<object>()), SocketLink };
});
vi.mock('node:perf_hooks', async (real) => {
  const hooks = await real<typeof import('node:perf_hooks')>();
  const { eventLoopUtilization } = hooks.performance;
  return { ...hooks, performance: { now: () => Date.now(), eventLoopUtilization } };
});
vi.mock('node:timers/promises', () => ({
  setTimeout: (ms: number) => new Promise((resolve) => setTimeout(resolve, ms)),
}));

const realTurn = promisify(setImmediate);
const MAX_ROUNDS = 5000;
const KINDS = Object.keys(TRANSACTIONS) as TransactionKind[];
const PROGRESS = { send: 8, read: 8, work: 8, reply: 8, tick: 2, congest: 1 };
const FAULTS = { cancel: 1, deliverCancel: 1, vanish: 0.2, kill: 0.2 };
/** Reads share a server only if they are quick and queue together, which single steps seldom bring about. */
const BURSTS = { allSend: 3, answerOne: 3, tick: 1 };
/** Ticks seldom add up to the age at which the catalog is checked, let alone while a client is slow. */
const CHECKS = { age: 2, congest: 4 };
type Action = keyof (typeof PROGRESS & typeof FAULTS & typeof BURSTS & typeof CHECKS);

function scenarios(weights: Partial<Record<Action, number>>, kinds: TransactionKind[]) {
  const action = fc.oneof(
    ...Object.entries(weights).map(([name, weight]) => ({
      arbitrary: fc.constant(name as Action),
      weight: weight * 5,
    })),
  );
  const client = fc.record({
    application: fc.constantFrom('one', 'one', 'one', 'other'),
    pipelines: fc.boolean(),
    transactions: fc.array(fc.constantFrom(...kinds), { maxLength: 16, size: 'max' }),
  });
  const bytes = fc.oneof(fc.integer({ min: 1, max: 30 }), fc.constant(Infinity));
  return fc.record({
    // Whether the proxy has read the catalog before the schedule begins.
    warm: fc.constantFrom(true, true, false),
    size: fc.integer({ min: 1, max: 2 }),
    clients: fc.array(client, { minLength: 2, maxLength: 6, size: 'max' }),
    schedule: fc.array(fc.tuple(action, fc.nat(59), bytes), { maxLength: 600, size: 'max' }),
  });
}
type Scenario = ReturnType<typeof scenarios> extends fc.Arbitrary<infer Value> ? Value : never;

/** Returns how many reads shared a server. */
async function simulate({ size, schedule, ...scenario }: Scenario, pool: object) {
  const host = new ModelHost();
  const log = new PassThrough();
  const logging = await Logging.open({ level: 'warn', format: 'json' }, log);
  const proxy = startSimulatedProxy(host, { size, ...pool }, logging);
  const clients: ModelClient[] = [];
  const afterStep = async () => {
    await realTurn();
    const pooled = host.connected.filter(({ backend }) => backend.servedClient).length;
    if (pooled > size) throw new Error(`a pool of ${size} has ${pooled} servers`);
    if (host.connected.some((server) => server.checkIsUnread))
      throw new Error("the proxy has stopped reading in the middle of the catalog's check");
    checkAttention(proxy);
  };
  const settle = () => runOut(host, clients, afterStep);
  try {
    for (const { application, pipelines } of scenario.clients) {
      const client = new ModelClient(application, pipelines);
      clients.push(client);
      client.beginLogin(DATABASE);
      accept(proxy, client.link);
      await settle();
      client.finishLogin();
    }
    if (scenario.warm) {
      clients[0]!.plan(TRANSACTIONS.read(() => 2 * NUMBERS_PER_CLIENT - 1));
      await settle();
    }
    for (const [at, { transactions }] of scenario.clients.entries()) {
      let number = (at + 1) * NUMBERS_PER_CLIENT;
      // A client that kept its lock would keep the others waiting for ever.
      const all = [...transactions, 'unlock', 'unlock'] as const;
      clients[at]!.plan(all.flatMap((kind) => TRANSACTIONS[kind](() => number++)));
    }

    const canceller = clients[0]!;
    let killed = false;
    for (const [action, who, bytes] of schedule) {
      const client = clients[who % clients.length]!;
      const { connected } = host;
      const server = connected[who % connected.length];
      if (action === 'send') client.sendNext();
      else if (action === 'read') client.link.deliver(bytes);
      else if (action === 'allSend') for (const each of clients) each.sendBurst();
      else if (action === 'answerOne') server?.answerOne();
      else if (action === 'work') server?.work();
      else if (action === 'reply') server?.link.deliver(bytes);
      else if (action === 'tick') vi.advanceTimersByTime(bytes === Infinity ? 0 : bytes);
      else if (action === 'age') vi.advanceTimersByTime(0.8 * TRUSTED_MS);
      else if (action === 'congest') (who < 30 ? client : server)?.link.setCongested(bytes < 10);
      else if (action === 'deliverCancel') server?.deliverCancel();
      else if (action === 'vanish') client.vanish(bytes);
      else if (action === 'kill' && server) killed = server.link.peerClosed = true;
      else if (action === 'cancel' && client === canceller) {
        const link = client.cancel();
        accept(proxy, link);
        link.deliver(Infinity);
      }
      await afterStep();
    }

    await settle();
    // A cancel request may have hit its last ROLLBACK or unlock, and left it holding a server.
    if (canceller.cancelled) canceller.plan([msg.query('ROLLBACK'), ...TRANSACTIONS.unlock()]);
    await settle();
    for (const [at, client] of clients.entries())
      check(client, at + 1, host.database.table, killed);
    const snapshot = proxy.snapshot();
    for (const client of clients) client.vanish(0);
    await settle();
    expect(host.database.leaks).toEqual([]);
    expect(proxy.registry.size).toBe(0);
    for (const { backend } of host.connected)
      expect({ atRest: backend.atRest, lock: backend.lock }).toEqual({ atRest: true });
    // The pools close only once every server has come back to them.
    let closed = false;
    void proxy.close().then(() => (closed = true));
    await settle();
    expect({ closed, connected: host.connected.length }).toEqual({ closed: true, connected: 0 });
    return (await snapshot).traffic[0]!.multiplexedQueries;
  } catch (error) {
    const report = `${transcript(host, clients)}\n${log.read() ?? ''}`;
    // The timers of a failed run would otherwise fire in the runs that shrink it.
    void proxy.close();
    await runOut(host, clients, realTurn).catch(() => {});
    throw new Error(report, { cause: error });
  } finally {
    // A closed proxy leaves an interval running, which would slow down every later run.
    vi.advanceTimersByTime(0).clearAllTimers();
  }
}

function transcript(host: ModelHost, clients: ModelClient[]) {
  const short = (text: string) =>
    text
      .slice(0, 60)
      .replace(/[^ -~]+/g, ' ')
      .trim();
  const received = host.everOpened.map(({ backend }, at) => {
    const messages = backend.received.map(({ type, body }) => short(`${type} ${body}`));
    return `server ${at + 1} read: ${messages.join(' | ')}`;
  });
  const told = clients.map(
    ({ replies }, at) => `client ${at + 1} got: ${replies.map(short).join(' | ')}`,
  );
  return [...received, ...told].join('\n');
}

/** Lets everything happen that still can. */
async function runOut(host: ModelHost, clients: ModelClient[], afterStep: () => Promise<unknown>) {
  // A pool waits before it tries again, after servers have died while it opened them.
  const patience = () => (clients.every(({ done, link }) => done || link.gone) ? 3 : 50);
  for (let rounds = 0, quietRounds = 0; quietRounds < patience(); rounds++) {
    if (rounds === MAX_ROUNDS) throw new Error('the proxy never comes to rest');
    const steps = [
      ...clients.flatMap((client) => [
        () => client.link.setCongested(false),
        () => client.sendNext(),
        ...[client.link, ...client.cancelLinks].map((link) => () => link.deliver(Infinity)),
      ]),
      ...host.everOpened.flatMap((server) => [
        () => server.link.setCongested(false),
        () => server.deliverCancel(),
        () => server.work(),
        () => server.link.deliver(Infinity),
      ]),
    ];
    quietRounds++;
    for (const step of steps) {
      if (!step()) continue;
      quietRounds = 0;
      await afterStep();
    }
    vi.advanceTimersByTime(quietRounds === 0 ? 2 : 100);
    await afterStep();
  }
}

function check(client: ModelClient, id: number, table: string[], serverDied: boolean) {
  const isOwn = (line: string) => line.match(/\d{4}/g)!.every((number) => clientOf(number) === id);
  const stored = table.filter((line) => clientOf(line) === id);
  const direct = client.direct();
  const { closed, peerClosed } = client.link;
  expect(new Set(stored).size).toBe(stored.length);
  expect([...stored, ...client.replies.filter((line) => line[0] === 'D')]).toSatisfy(
    (lines: string[]) => lines.every(isOwn),
  );
  if (closed && !peerClosed) expect({ id, serverDied }).toEqual({ id, serverDied: true });
  if (!closed) expect({ id, done: client.done }).toEqual({ id, done: true });
  if (client.cancelled) return;

  expect(stored).toEqual(direct.table.slice(0, stored.length));
  const replies = client.replies.filter((line) => !line.startsWith('FATAL'));
  expect(replies).toEqual(closed ? direct.replies.slice(0, replies.length) : direct.replies);
  if (!closed) expect(stored).toEqual(direct.table);
}

beforeAll(() => void vi.useFakeTimers());
afterAll(() => void vi.useRealTimers());

const READS: TransactionKind[] = [
  ...Array<TransactionKind>(10).fill('read'),
  ...Array<TransactionKind>(4).fill('extendedRead'),
  ...(['prepareRead', 'preparedRead', 'preparedRead', 'write', 'rename', 'block'] as const),
];
const WITH_FAULTS = { ...PROGRESS, ...FAULTS };
const IMPATIENT = { multiplexing_cancel_after: '20ms' };
const EAGER = { ...IMPATIENT, multiplexing: true };

test.for([
  ['any work', KINDS, PROGRESS, {}],
  ['any work, with cancels, vanishing clients and dying servers', KINDS, WITH_FAULTS, {}],
  ['reads', READS, { ...PROGRESS, ...BURSTS }, IMPATIENT],
  ['reads, with those faults', READS, { ...WITH_FAULTS, ...BURSTS }, IMPATIENT],
  ['reads, with those faults and eager multiplexing', READS, { ...WITH_FAULTS, ...BURSTS }, EAGER],
  ['any work, with those faults and no multiplexing', KINDS, WITH_FAULTS, { multiplexing: false }],
  [
    "any work, with those faults and the catalog's checks",
    KINDS,
    { ...WITH_FAULTS, ...CHECKS },
    {},
  ],
  [
    "reads, with those faults and the catalog's checks",
    READS,
    { ...WITH_FAULTS, ...BURSTS, ...CHECKS },
    EAGER,
  ],
] as const)(
  'in any order of events, a client gets what a backend of its own gives: %s',
  async ([, kinds, weights, pool], { task }) => {
    let shared = 0;
    await fc.assert(
      fc.asyncProperty(scenarios(weights, kinds), async (scenario) => {
        shared += await simulate(scenario, pool);
      }),
      // Shrinking can take minutes, so it stops in time to report what it has.
      { ...fuzz(40), interruptAfterTimeLimit: task.timeout * 0.8, markInterruptAsFailure: true },
    );
    if (kinds === READS) expect(shared).toBeGreaterThan(0);
    else if ('multiplexing' in pool) expect(shared).toBe(0);
  },
);

test.for<[string, Action[]]>([
  ['its error and its ReadyForQuery', ['age', 'reply']],
  ['its first reply and its error', ['work', 'age', 'reply', 'deliverCancel']],
])("a read that another's cancel hits runs again, with a tick between %s", async ([, steps]) => {
  const client = (last: TransactionKind) => ({
    application: 'one' as const,
    pipelines: false,
    transactions: ['read', last] satisfies TransactionKind[],
  });
  const share: Action[] = ['allSend', 'tick', 'work', 'answerOne', 'allSend'];
  const actions: Action[] = [...share, 'age', 'work', ...steps, 'age'];
  const scenario: Scenario = {
    warm: true,
    size: 1,
    clients: [client('read'), client('extendedRead')],
    schedule: actions.map((action) => [action, 0, Infinity]),
  };
  expect(await simulate(scenario, EAGER)).toBeGreaterThan(0);
});
