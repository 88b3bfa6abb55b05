/** Faults that leave the proxy short of connections. Service must go on while they last. */
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, msg, Wire } from '../support/index.js';
import { type Fault, repeatedly } from './fault.js';
import { serviceResumes } from './recovery.js';
import { LISTENING_USERS, TRANSACTION_USERS, type Variant, VISITOR } from './testbed.js';

/** Each has a listening connection of its own, and they are more than the limit has slots. */
const ENCODINGS = Array.from({ length: 10 }, (_, at) => `LATIN${at + 1}`);

/** TLS has no bearing on the limits, and these faults take long. */
const isPlain = ({ tls }: Variant) => !tls;

export const LIMIT_FAULTS: readonly Fault[] = [
  {
    name: 'another application fills PostgreSQL',
    kind: 'disruptive',
    combinesWith: 'none',
    suits: isPlain,
    async strike({ testbed, random }) {
      const { primary } = testbed;
      const login = { ...testbed.loginOf(VISITOR), database: 'postgres' };
      const outsiders: Awaited<ReturnType<typeof connect>>[] = [];
      const takeSlot = () =>
        connect(primary, login).then(
          (client) => outsiders.push(client),
          () => 0,
        );
      testbed.listenMayFail = true;
      // Most slots go to the superuser, whose logins need no SCRAM and so take little time.
      const socket = { host: primary.socketDir, port: primary.port };
      const quick = Array.from({ length: 70 }, () => connect(socket, { user: 'postgres' }));
      outsiders.push(...(await Promise.all(quick)));
      while ((await Promise.all([1, 2, 3, 4].map(takeSlot))).every(Boolean));
      // It also takes the slots of the lookups, which get back in only if a pool gives way.
      const stopTaking = repeatedly(10, takeSlot);
      await primary.sql(
        `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE application_name = 'scrampool lookup' LIMIT 1`,
      );
      await sleep(100);
      await stopTaking();
      // Long enough for every cached verifier to expire.
      const outlastCache = sleep(1200);
      return async () => {
        await outlastCache;
        await serviceResumes(testbed, random, TRANSACTION_USERS);
        await Promise.all(outsiders.map((client) => client.end()));
      };
    },
  },
  {
    name: 'listeners crowd in',
    kind: 'disruptive',
    combinesWith: 'none',
    suits: isPlain,
    async strike({ testbed, random }) {
      testbed.listenMayFail = true;
      const login = testbed.loginOf(LISTENING_USERS[0]!);
      const wires = await Promise.all(
        ENCODINGS.map((client_encoding) =>
          Wire.connect(testbed.proxy, { ...login, parameters: { client_encoding } }),
        ),
      );
      let answered = 0;
      for (const wire of wires) {
        wire.send(msg.query('LISTEN crowd'));
        void wire.readUntil().then(() => answered++);
      }
      await testbed.expect('every LISTEN to be answered', () => answered === wires.length);
      return async () => {
        await serviceResumes(testbed, random, TRANSACTION_USERS);
        for (const wire of wires) wire.destroy();
      };
    },
  },
];
