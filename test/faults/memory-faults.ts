// Clients that want much memory or time. The others must notice nothing, and these get right answers.
import { msg } from '../support/index.js';
import { type Fault, type FaultContext } from './fault.js';
import { CheckedConnection } from './connection.js';
import { Session } from './session.js';

const MB = 1 << 20;
const STORM = 3000;

/** Runs beside the load, and is healed by its own end. */
function inBackground(work: (context: FaultContext) => Promise<unknown>): Fault['strike'] {
  return (context) => {
    const done = work(context);
    return () => done;
  };
}

async function inSession(
  { testbed, random }: FaultContext,
  key: unknown,
  work: (session: Session) => Promise<unknown>,
) {
  const session = await Session.connect(testbed, random.fork(String(key)), 'bob');
  if (typeof session === 'string') return;
  await work(session);
  await session.connection.terminate();
}

export const MEMORY_FAULTS: readonly Fault[] = [
  {
    name: 'long queries queue',
    kind: 'harmless',
    combinesWith: 'no outage',
    strike: inBackground((context) =>
      Promise.all(
        [20_000, 500_000, 2 * MB].map((bytes) =>
          inSession(context, bytes, async (session) => {
            const request = () => session.select(`length('${'x'.repeat(bytes)}')`, `${bytes}`);
            await session.connection.ask(request());
            session.connection.vanishing = context.random.oneIn(3);
            await session.connection.ask(session.select('1', '1'), request());
          }),
        ),
      ),
    ),
  },
  {
    name: 'a long pipeline arrives',
    kind: 'harmless',
    combinesWith: 'no outage',
    strike: inBackground((context) =>
      inSession(context, 'pipeline', (session) =>
        session.connection.ask(
          ...Array.from({ length: 500 }, (_, n) => session.select(`${n}`, `${n}`)),
        ),
      ),
    ),
  },
  {
    name: 'a client hoards statements',
    kind: 'harmless',
    combinesWith: 'no outage',
    strike: inBackground((context) =>
      inSession(context, 'hoard', async ({ connection }) => {
        const parse = (n: number) =>
          msg.parse(`SELECT ${n} /*${'x'.repeat(2 * MB)}*/`, `hoard${n}`);
        for (
          let n = 0;
          await connection.ask({ send: [parse(n), msg.sync()], types: '1Z', mayFailWith: '53200' });
          n++
        ) {
          if (n < 16) continue;
          return context.testbed.findings.add(
            'limit',
            'a client keeps more than the memory budget',
          );
        }
      }),
    ),
  },
  {
    name: 'notifications pour',
    kind: 'harmless',
    combinesWith: 'none',
    strike: inBackground(async ({ testbed, random }) => {
      const connection = await CheckedConnection.connect(testbed, random, 'alice');
      if (typeof connection === 'string') return;
      await connection.wire.query('LISTEN storm');
      const sql = `SELECT count(pg_notify('storm', n::text)) FROM generate_series(1, ${STORM}) n`;
      const replies = await connection.wire.query(sql);
      const heard = replies.ofType('A').map(({ body }) => parseInt(body.toString('latin1', 10)));
      const whole = heard.length === STORM && heard.every((n, at) => n === at + 1);
      if (replies.status && !replies.error && !whole)
        testbed.findings.add(
          'lost-notification',
          `${heard.length} of ${STORM} came, or out of order`,
        );
      connection.drop();
    }),
  },
];
