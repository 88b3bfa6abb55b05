import pg from 'pg';
import { serialize } from 'pg-protocol';
import { formatVerifier, makeVerifier } from '../../src/scram/index.js';
import type { Server } from '../postgres/server.js';
import type { Scratch } from '../system/scratch.js';
import { LOOPBACK } from '../system/ports.js';
import { RawClient } from './client.js';

export interface Setting {
  readonly size: number;
  readonly server: Server;
  readonly scratch: Scratch;
  /** A `databases` entry under which every client shares one role. */
  readonly entry: object;
}

export interface Running {
  readonly size: number;
  readonly port: number;
  scrape(): Promise<void>;
  reload(): Promise<void>;
}

export interface Job {
  readonly name: string;
  readonly usual: number;
  /** Replaces sections of a configuration that trusts everyone and has only "*". */
  configure?(setting: Setting): object | Promise<object>;
  run(proxy: Running): Promise<unknown>;
}

const AT_ONCE = 20;
const PASSWORD = 'scale';
const VERIFIER = formatVerifier(await makeVerifier(PASSWORD));

function list<T>(size: number, make: (index: number) => T): T[] {
  return Array.from({ length: size }, (_, index) => make(index));
}

async function inTurn(size: number, step: (index: number) => Promise<unknown>): Promise<void> {
  for (let index = 0; index < size; index++) await step(index);
}

export const BASELINE: Job = {
  name: 'nothing',
  usual: 0,
  run: ({ port }) => RawClient.logIn(port),
};

export const JOBS: readonly Job[] = [
  {
    name: 'databases',
    usual: 1000,
    configure: ({ size, entry }) => ({
      databases: Object.fromEntries(list(size, (n) => [`tenant_${n}`, { ...entry }])),
    }),
    run: (proxy) => proxy.scrape().then(() => proxy.reload()),
  },
  {
    name: 'userlist',
    usual: 10_000,
    configure: ({ size, scratch }) => ({
      auth: {
        file: scratch.write('users', list(size, (n) => `"role_${n}" "${VERIFIER}"\n`).join('')),
      },
    }),
    run: (proxy) => proxy.reload(),
  },
  {
    name: 'hba',
    usual: 1000,
    configure({ size, scratch }) {
      const rules = list(size, (n) => `host all role_${n} 10.0.${n % 256}.0/24 reject\n`);
      return {
        auth: { hba_file: scratch.write('hba', `${rules.join('')}host all all all trust`) },
      };
    },
    run: (proxy) => inTurn(100, () => RawClient.logIn(proxy.port)).then(() => proxy.reload()),
  },
  {
    name: 'roles',
    usual: 200,
    async configure({ size, server }) {
      await server.installLookup();
      await server.sql(
        list(size, (n) => `CREATE ROLE of_${size}_${n} LOGIN PASSWORD '${VERIFIER}'`).join(';'),
      );
      return { auth: { query: server.lookup, cache: { ttl: '1h' } } };
    },
    run({ size, port }) {
      const visit = async (n: number): Promise<void> => {
        const login = { user: `of_${size}_${n}`, password: PASSWORD, database: 'app' };
        const client = new pg.Client({ host: LOOPBACK, port, ...login });
        await client.connect();
        await client.end();
      };
      return inTurn(size / AT_ONCE, (n) =>
        Promise.all(list(AT_ONCE, (at) => visit(n * AT_ONCE + at))),
      );
    },
  },
  {
    name: 'pools',
    usual: 100,
    configure: ({ entry, server: { host, port } }) => ({
      clusters: { main: { host, port, max_server_connections: 20 } },
      databases: { '*': { ...entry, host: undefined, port: undefined, cluster: 'main' } },
    }),
    async run(proxy) {
      await Promise.all(
        list(proxy.size, async (n) =>
          (await RawClient.logIn(proxy.port, `db_${n}`)).query('SELECT 1'),
        ),
      );
      await proxy.scrape();
      await proxy.reload();
    },
  },
  {
    name: 'statements',
    usual: 2000,
    async run({ size, port }) {
      const client = await RawClient.logIn(port);
      await inTurn(size, (n) =>
        client.send([serialize.parse({ name: `s${n}`, text: `SELECT ${n}` }), serialize.sync()]),
      );
      await inTurn(size, (n) =>
        client.send([
          serialize.bind({ statement: `s${n}` }),
          serialize.execute(),
          serialize.sync(),
        ]),
      );
    },
  },
  {
    name: 'settings',
    usual: 99,
    async run({ size, port }) {
      const [client, other] = [await RawClient.logIn(port), await RawClient.logIn(port)];
      await inTurn(size, (n) => client.query(`SET app.s${n} = ${n}`));
      await inTurn(100, () => other.query('SELECT 1').then(() => client.query('SELECT 1')));
    },
  },
  {
    name: 'channels',
    usual: 1000,
    async run({ size, port }) {
      const client = await RawClient.logIn(port);
      for (const verb of ['LISTEN', 'NOTIFY', 'UNLISTEN'])
        await inTurn(size, (n) => client.query(`${verb} c${n}`));
    },
  },
  {
    name: 'pipeline',
    usual: 20_000,
    async run({ size, port }) {
      const request = Buffer.concat([
        serialize.parse({ text: 'SELECT 1' }),
        serialize.bind(),
        serialize.execute(),
        serialize.sync(),
      ]);
      await (
        await RawClient.logIn(port)
      ).send(
        list(size, () => request),
        size,
      );
    },
  },
];
