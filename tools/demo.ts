import { parseArgs } from 'node:util';
import { stringify } from 'yaml';
import { Cluster } from './postgres/cluster.js';
import { ensurePostgres } from './postgres/install.js';
import { libpqEnvironment } from './postgres/server.js';
import { build } from './system/build.js';
import { MAIN, which } from './system/paths.js';
import { freePort, isFree, isReady, LOOPBACK } from './system/ports.js';
import { outputOf, Program } from './system/program.js';
import { Scratch } from './system/scratch.js';
import { runScript } from './system/script.js';

async function preferably(port: number): Promise<number> {
  return (await isFree(port)) ? port : freePort();
}

await runScript(async (defer) => {
  const { values: flags } = parseArgs({ options: { standby: { type: 'boolean' } } });
  const bindir = ensurePostgres();
  console.log(`Building scrampool, and starting a throwaway PostgreSQL from ${bindir}.`);
  const [server] = await Promise.all([Cluster.create(bindir), build()]);
  defer(() => server.destroy());
  await server.installLookup();
  // The password is random, since any user of this machine can reach the port.
  const { user, password } = await server.createRole({ user: 'demo' });
  const database = await server.createDatabase({ name: 'demo', owner: user });
  const standby = flags.standby ? await Cluster.create(bindir, { standbyOf: server }) : undefined;
  defer(() => standby?.destroy());
  const entry = standby
    ? { hosts: [server, standby].map(({ host, port }) => `${host}:${port}`), target: 'split' }
    : { host: server.host, port: server.port };

  const listen = { host: LOOPBACK, port: await preferably(6432) };
  const http = { host: LOOPBACK, port: await preferably(9930) };
  const scratch = new Scratch();
  defer(() => scratch.remove());
  const config = {
    listen,
    http,
    databases: { '*': entry },
    auth: { query: server.lookup },
    admin: { users: [user] },
    log: { format: 'text' },
  };
  const file = scratch.write('scrampool.yaml', stringify(config));
  const proxy = new Program(process.execPath, [MAIN, 'run', '--config', file]);
  defer(() => proxy.stop());
  await proxy.until(() => isReady(http.port));
  proxy.child.stderr.pipe(process.stderr);

  const proof = await outputOf(server.program('psql'), ['-XAtw', '-c', 'SELECT current_user'], {
    env: libpqEnvironment(listen, { user, password, database }),
  });
  const psql = which('psql') ? 'psql' : server.program('psql');
  const url = `postgres://${user}:${password}@${listen.host}:${listen.port}`;
  const split = `
Reads run on a standby at port ${standby?.port}, and still see every write. SHOW HOSTS has each host's share.
`;
  console.log(`
Logged in as ${proof.trim()} with SCRAM, through a proxy that was never given that password.
${standby ? split : ''}
  Connect   ${psql} ${url}/${database}
  Console   ${psql} ${url}/scrampool -c 'SHOW ${standby ? 'HOSTS' : 'POOLS'}'
  Top       node ${MAIN} top ${url}
  Status    http://${http.host}:${http.port}/
  Metrics   http://${http.host}:${http.port}/metrics
  Settings  ${file}

Ctrl-C stops the proxy and PostgreSQL, and deletes the data.
`);
  const { code } = await proxy.exited;
  if (code) throw new Error(`scrampool exited with status ${code}`);
}, 0);
