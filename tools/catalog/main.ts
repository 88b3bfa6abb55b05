// Measures what the catalog costs: in one very large database, and in many small ones.

import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { stringify } from 'yaml';
import { median, sum } from '../bench/statistics.js';
import { cpuMsOf, memoryMbOf } from '../bench/usage.js';
import { Cluster } from '../postgres/cluster.js';
import { ensurePostgres } from '../postgres/install.js';
import { RawClient } from '../scale/client.js';
import { build } from '../system/build.js';
import { MAIN } from '../system/paths.js';
import { freePort, isReady, LOOPBACK } from '../system/ports.js';
import { Program } from '../system/program.js';
import { Scratch } from '../system/scratch.js';
import { runScript } from '../system/script.js';

/** Longer than a check holds, so that every statement behind such a pause needs one. */
const QUIET_MS = 1100;
const ROUNDS = 7;
/** Objects made in one transaction, which holds a lock on each. */
const STEP = 500;

const size = new Command('npm run bench:catalog --')
  .option('--routines <count>', 'in the large database', Number, 10_000)
  .option('--tables <count>', 'in the large database', Number, 100_000)
  .option('--databases <count>', 'small ones, with 100 routines and 20 tables each', Number, 1000)
  .parse()
  .opts<{ routines: number; tables: number; databases: number }>();

/** Each routine calls another. One in a hundred makes a setting. */
const ROUTINE = `EXECUTE format($f$CREATE FUNCTION f%s(n int) RETURNS int LANGUAGE plpgsql AS $b$
  DECLARE total int := 0; item record;
  BEGIN
    FOR item IN SELECT id, amount FROM t%s WHERE id > n AND created < now() ORDER BY id LIMIT 10 LOOP
      total := total + coalesce(item.amount, 0);
      IF total > 1000 THEN RAISE NOTICE 'the total of %% has passed its limit', item.id; END IF;
    END LOOP;
    %s
    RETURN CASE WHEN n > 0 THEN f%s(n - 1) ELSE total END;
  END $b$$f$, i, i, CASE WHEN i % 100 = 99 THEN $s$PERFORM set_config('app.tenant', n::text, false);$s$ END, i / 2)`;
/** Each table has a default. One in ten has a key, a cascading foreign key and a trigger. */
const TABLE = `EXECUTE format('CREATE TABLE t%s (id int, amount int, created timestamptz DEFAULT now())', i);
  IF i % 10 = 0 THEN
    EXECUTE format('ALTER TABLE t%1$s ADD PRIMARY KEY (id);
      ALTER TABLE t%1$s ADD FOREIGN KEY (amount) REFERENCES t%2$s ON DELETE CASCADE;
      CREATE TRIGGER touch BEFORE INSERT ON t%1$s FOR EACH ROW EXECUTE PROCEDURE touch()', i, i / 100 * 100);
  END IF`;
const TOUCH = `CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
  AS 'BEGIN NEW.created := now(); RETURN NEW; END'`;

async function fill(
  server: Cluster,
  name: string,
  routines: number,
  tables: number,
): Promise<void> {
  await server.createDatabase({ name });
  await server.sql(TOUCH, [], name);
  for (const [count, body] of [[tables, TABLE] as const, [routines, ROUTINE] as const]) {
    for (let from = 0; from < count; from += STEP) {
      const range = `${from}..${Math.min(from + STEP, count) - 1}`;
      await server.sql(
        `DO $do$ BEGIN FOR i IN ${range} LOOP ${body}; END LOOP; END $do$`,
        [],
        name,
      );
    }
  }
  await server.sql('VACUUM ANALYZE pg_class, pg_depend, pg_proc, pg_trigger', [], name);
}

async function timed(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

function row(what: string, value: number, unit: string): void {
  console.log(
    `| ${what} | ${value.toLocaleString('en', { maximumSignificantDigits: 2 })} ${unit} |`,
  );
}

await runScript(async (defer) => {
  const scratch = new Scratch();
  defer(() => scratch.remove());
  const settings = {
    max_connections: size.databases + 50,
    shared_buffers: '512MB',
    autovacuum: 'off',
  };
  const [server] = await Promise.all([Cluster.create(ensurePostgres(), { settings }), build()]);
  defer(() => server.destroy());
  const { user, password } = await server.createRole();
  /** Any commit on the server keeps a check from ending at its first, cheapest test. */
  const commit = (): Promise<unknown> => server.sql('SELECT txid_current()');

  const start = async (): Promise<{ pid: number; port: number }> => {
    const [port, httpPort] = [await freePort(), await freePort()];
    const config = {
      listen: { host: LOOPBACK, port, max_clients: size.databases + 50 },
      http: { host: LOOPBACK, port: httpPort },
      databases: { '*': { host: server.host, port: server.port, force_user: user, password } },
      auth: { method: 'trust' },
    };
    const file = scratch.write('scrampool.yaml', stringify(config));
    const proxy = new Program(process.execPath, [MAIN, 'run', '--config', file]);
    defer(() => proxy.stop());
    await proxy.until(() => isReady(httpPort));
    return { pid: proxy.pid, port };
  };

  if (size.tables > 0) {
    await fill(server, 'large', size.routines, size.tables);
    const { pid, port } = await start();
    const client = await RawClient.logIn(port, 'large');
    const select = (): Promise<number> => timed(() => client.query('SELECT 1'));
    const [cpu, memory] = [cpuMsOf(pid), memoryMbOf(pid, 'VmRSS')];
    console.log(`\n| ${size.routines} routines, ${size.tables} tables | |\n| - | - |`);
    row('The first statement, which reads the catalog', await select(), 'ms');
    row("The proxy's CPU for that", cpuMsOf(pid) - cpu, 'ms');
    row("Growth of the proxy's resident memory", memoryMbOf(pid, 'VmRSS') - memory, 'MB');
    const checks = [];
    for (let round = 0; round < 2 * ROUNDS; round++) {
      await Promise.all([commit(), sleep(QUIET_MS)]);
      checks.push(await select());
    }
    row('A statement that has to check first, median', median(checks), 'ms');
    row('The same at worst, when all tables are compared', Math.max(...checks), 'ms');
  }

  if (size.databases > 0) {
    await fill(server, 'small', 100, 20);
    const names = Array.from({ length: size.databases }, (_, at) => `small${at}`);
    for (const name of names) await server.sql(`CREATE DATABASE ${name} TEMPLATE small`);
    const { pid, port } = await start();
    const memory = memoryMbOf(pid, 'VmRSS');
    const clients = [];
    for (const name of names) clients.push(await RawClient.logIn(port, name));
    const backends = await server.sql("SELECT pid FROM pg_stat_activity WHERE datname ~ '^small'");
    const serverCpu = (): number => sum(backends.map((each) => cpuMsOf(Number(each.pid))));
    const round = async (all: readonly RawClient[]): Promise<[proxy: number, server: number]> => {
      const before = [cpuMsOf(pid), serverCpu()] as const;
      for (const client of all) await client.query('SELECT 1');
      return [(cpuMsOf(pid) - before[0]) / all.length, (serverCpu() - before[1]) / all.length];
    };
    console.log(`\n| ${size.databases} databases, CPU for each | |\n| - | - |`);
    const report = (what: string, rounds: (readonly [number, number])[]): void => {
      row(`${what}: the proxy`, median(rounds.map(([proxy]) => proxy)), 'ms');
      row(`${what}: PostgreSQL`, median(rounds.map(([, backend]) => backend)), 'ms');
    };
    report('The first statement, which reads the catalog', [await round(clients)]);
    for (const busy of [true, false]) {
      const rounds = [];
      while (rounds.length < ROUNDS) {
        await Promise.all([busy && commit(), sleep(QUIET_MS)]);
        rounds.push(await round(clients));
      }
      report(`A statement and its check, ${busy ? 'after a commit' : 'on a quiet server'}`, rounds);
    }
    row("Growth of the proxy's resident memory, in all", memoryMbOf(pid, 'VmRSS') - memory, 'MB');
  }
});
