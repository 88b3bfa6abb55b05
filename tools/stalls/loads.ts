// The loads beside which a neighbour's wait is measured.
import { createSecureContext } from 'node:tls';
import pg from 'pg';
import { serialize } from 'pg-protocol';
import type { Login } from '../postgres/server.js';
import { RawClient } from '../scale/client.js';
import { LOOPBACK } from '../system/ports.js';
import { waitFor } from '../system/wait.js';

export interface Proxy {
  readonly port: number;
  /** Gets in by SCRAM. Anybody else is trusted. */
  readonly login: Login;
  scrape(): Promise<string>;
  reload(): Promise<void>;
}

type Work = () => Promise<unknown>;

export interface Load {
  readonly name: string;
  /** How many `tenant_N` entries the configuration has. */
  readonly entries?: number;
  /** Sets up, and returns the work that is measured: one piece, or several by name. */
  prepare(proxy: Proxy): Promise<Work | Record<string, Work>>;
}

const POOLS = 2000;
const { bind, execute, parse, query, sync } = serialize;

function list<T>(size: number, make: (index: number) => T): T[] {
  return Array.from({ length: size }, (_, index) => make(index));
}

/** Many short tokens, which cost the scanner much and the server little. */
function longText(bytes: number): string {
  const row = "(12345, 'some text', now()), ";
  return `SELECT 1; PREPARE TRANSACTION ${row.repeat(bytes / row.length)}`;
}

function padded(bytes: number): string {
  return `SELECT 1 /*${'x'.repeat(bytes)}*/`;
}

function crowd(port: number, size: number, database?: (n: number) => string): Promise<RawClient[]> {
  return Promise.all(list(size, (n) => RawClient.logIn(port, database?.(n))));
}

function oneClient(name: string, work: (client: RawClient) => Promise<unknown>): Load {
  return {
    name,
    async prepare({ port }) {
      const client = await RawClient.logIn(port);
      return () => work(client);
    },
  };
}

/** The server stops at the text's syntax error, once the proxy has scanned all of it. */
function scanned(bytes: number) {
  return (client: RawClient): Promise<void> =>
    client.query(longText(bytes)).catch((error: { code?: string }) => {
      if (error.code !== '42601') throw error as Error;
    });
}

export const LOADS: readonly Load[] = [
  oneClient('query-39MB', scanned(39e6)),
  oneClient('query-4MB', scanned(4e6)),
  oneClient('prepare-15MB', (client) =>
    client.send([parse({ name: 's', text: padded(15e6) }), sync()]),
  ),
  oneClient('pipeline', (client) => {
    const request = Buffer.concat([parse({ text: 'SELECT 1' }), bind(), execute()]);
    return client.send([...list(200_000, () => request), sync()]);
  }),
  oneClient('statements', (client) =>
    client.send([...list(20_000, (n) => parse({ name: `s${n}`, text: `SELECT ${n}` })), sync()]),
  ),
  {
    name: 'fan-out',
    async prepare({ port }) {
      const listeners = await crowd(port, 500);
      await Promise.all(listeners.map((client) => client.query('LISTEN news')));
      const notifier = await RawClient.logIn(port);
      return async () => {
        await notifier.query(
          "SELECT count(pg_notify('news', n::text)) FROM generate_series(1, 20000) n",
        );
        const heard = (): boolean => listeners.every((client) => client.notifications === 20_000);
        await waitFor(heard, { timeout: 120_000 });
      };
    },
  },
  {
    name: 'logins',
    prepare({ port, login }) {
      const ssl = { rejectUnauthorized: false, secureContext: createSecureContext() };
      const settings = { host: LOOPBACK, port, ...login, ssl };
      const clients = list(1000, () => new pg.Client(settings).on('error', () => {}));
      return Promise.resolve(() => Promise.all(clients.map((client) => client.connect())));
    },
  },
  {
    name: 'pools',
    entries: POOLS,
    async prepare(proxy) {
      await crowd(proxy.port, POOLS, (n) => `tenant_${n}`);
      return { metrics: () => proxy.scrape(), reload: () => proxy.reload() };
    },
  },
  {
    name: 'unnamed',
    async prepare({ port }) {
      const clients = await crowd(port, 700);
      const request = [parse({ text: padded(500e3) }), bind(), execute(), sync()];
      return async () => {
        for (const client of clients) await client.send(request);
      };
    },
  },
  {
    name: 'queued',
    async prepare({ port }) {
      const clients = await crowd(port, 200, () => 'single');
      const holder = await RawClient.logIn(port, 'single');
      const request = [query(padded(3e6))];
      return () =>
        Promise.all([
          holder.query('SELECT pg_sleep(2)'),
          ...clients.map((client) => client.send(request)),
        ]);
    },
  },
];
