// Measures how long one client's load holds up a neighbour, and the memory that it adds.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { Command, Option } from 'commander';
import { stringify } from 'yaml';
import { median } from '../bench/statistics.js';
import { memoryMbOf } from '../bench/usage.js';
import { Cluster } from '../postgres/cluster.js';
import { ensurePostgres } from '../postgres/install.js';
import type { Login } from '../postgres/server.js';
import { build } from '../system/build.js';
import { writeCertificate } from '../system/certificates.js';
import { MAIN } from '../system/paths.js';
import { freePort, isReady, LOOPBACK } from '../system/ports.js';
import { Program } from '../system/program.js';
import { Scratch } from '../system/scratch.js';
import { runScript } from '../system/script.js';
import { type Load, LOADS } from './loads.js';

const NODE_FLAGS = [
  '--max-old-space-size=256',
  `--import=${new URL('rounds.js', import.meta.url).href}`,
];

const { only, runs } = new Command('npm run bench:stalls --')
  .description("Measures a neighbour's longest wait beside each kind of heavy load")
  .addOption(
    new Option('--only <loads...>', 'run only these').choices(LOADS.map(({ name }) => name)),
  )
  .addOption(
    new Option('--runs <count>', 'runs of each load').choices(['1', '3', '5']).default('3'),
  )
  .parse()
  .opts<{ only?: string[]; runs: string }>();

function configFor(load: Load, server: Cluster, login: Login, scratch: Scratch): object {
  const { host, port, lookup } = server;
  const { user, password, database } = login;
  const shared = { dbname: database, force_user: user, password };
  const tenant = (): object => ({ cluster: 'capped', ...shared });
  const tenants = Array.from(
    { length: load.entries ?? 0 },
    (_, n) => [`tenant_${n}`, tenant()] as const,
  );
  const rules = `host all ${user} all scram-sha-256\nhost all all all trust\n`;
  return {
    clusters: { capped: { host, port, max_server_connections: 40 } },
    databases: {
      '*': { host, port, ...shared },
      single: { host, port, ...shared, pool: { size: 1 } },
      neighbour: { host, port, ...shared, pool: { min_size: 1 } },
      'tenant_*': tenant(),
      ...Object.fromEntries(tenants),
    },
    auth: { query: lookup, hba_file: scratch.write('hba.conf', rules) },
    pool: { wait_timeout: 0, wait_notify: 0 },
  };
}

/** For each piece of work: the neighbour's longest wait, the longest round, and the memory added. */
async function runOnce(
  load: Load,
  server: Cluster,
  login: Login,
  scratch: Scratch,
): Promise<Map<string, number[]>> {
  const [port, httpPort] = [await freePort(), await freePort()];
  const { certFile, keyFile } = writeCertificate(scratch.path);
  const tls = { mode: 'allow', cert_file: certFile, key_file: keyFile };
  const config = {
    listen: { host: LOOPBACK, port, login_timeout: 0, tls },
    http: { host: LOOPBACK, port: httpPort },
    ...configFor(load, server, login, scratch),
  };
  const file = scratch.write('scrampool.yaml', stringify(config));
  const env = { ROUNDS_FILE: scratch.write('rounds', '') };
  const proxy = new Program(process.execPath, [...NODE_FLAGS, MAIN, 'run', '--config', file], {
    env,
  });
  let neighbour: Worker | undefined;
  try {
    await proxy.until(() => isReady(httpPort));
    const prepared = await load.prepare({
      port,
      login,
      scrape: async () => (await fetch(`http://${LOOPBACK}:${httpPort}/metrics`)).text(),
      reload() {
        proxy.signal('SIGHUP');
        return proxy.until(() => proxy.stderr.includes('reloaded'), 'the reload');
      },
    });
    const workerData = { host: LOOPBACK, port, user: 'anybody', database: 'neighbour' };
    const thread = (neighbour = new Worker(new URL('neighbour.js', import.meta.url), {
      workerData,
    }));
    const longestWait = async (): Promise<number> => {
      thread.postMessage(undefined);
      return ((await once(thread, 'message')) as [number])[0];
    };
    while ((await longestWait()) === 0);
    const pieces = typeof prepared === 'function' ? { [load.name]: prepared } : prepared;
    const results = new Map<string, number[]>();
    for (const [name, work] of Object.entries(pieces)) {
      scratch.write('rounds', '');
      // This sets the peak back to the present size.
      writeFileSync(`/proc/${proxy.pid}/clear_refs`, '5');
      const residentMb = memoryMbOf(proxy.pid, 'VmRSS');
      await work();
      const waitMs = await longestWait();
      const rounds = readFileSync(env.ROUNDS_FILE, 'latin1').split('\n').map(Number);
      const roundMs = rounds.reduce((longest, each) => Math.max(longest, each));
      results.set(name, [waitMs, roundMs, memoryMbOf(proxy.pid, 'VmHWM') - residentMb]);
    }
    return results;
  } finally {
    await neighbour?.terminate();
    await proxy.stop();
  }
}

await runScript(async (defer) => {
  if (process.platform !== 'linux') throw new Error("The benchmark needs Linux's /proc.");
  const scratch = new Scratch();
  defer(() => scratch.remove());
  const [server] = await Promise.all([Cluster.create(ensurePostgres()), build()]);
  defer(() => server.destroy());
  await server.installLookup();
  const login = await server.createLogin();
  await server.sql('CREATE ROLE anybody LOGIN');
  console.log(
    "| Load | Neighbour's longest wait, ms | Longest round, ms of CPU | Memory added, MB |",
  );
  console.log('| - | - | - | - |');
  for (const load of LOADS.filter(({ name }) => only?.includes(name) ?? true)) {
    const results: Map<string, number[]>[] = [];
    while (results.length < Number(runs)) results.push(await runOnce(load, server, login, scratch));
    for (const [name, columns] of results[0]!) {
      const medians = columns.map((_, at) => median(results.map((each) => each.get(name)![at]!)));
      console.log(`| \`${name}\` | ${medians.map((each) => each.toFixed(0)).join(' | ')} |`);
    }
  }
});
