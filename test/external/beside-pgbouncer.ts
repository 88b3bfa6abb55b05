// Runs Debian's PgBouncer on an ini, and scrampool on what `import` makes of the same ini.

import { dirname } from 'node:path';
import { expect } from 'vitest';
import { parse } from 'yaml';
import { Scratch } from '../../tools/system/scratch.js';
import {
  type Address,
  defer,
  freePort,
  isListening,
  LOOPBACK,
  type Program,
  RunningProxy,
  scrampool,
  serverAccount,
  start,
  tempDir,
} from '../support/index.js';

const PGBOUNCER = process.env.PGBOUNCER ?? '/usr/sbin/pgbouncer';

export type Pooler = Program & Address;

/** Only the ports are changed, so that they can run side by side. `files` holds userlist.txt. */
export async function startFromIni(
  databases: string,
  settings: string,
  files: Record<string, string>,
): Promise<readonly [pgbouncer: Pooler, proxy: RunningProxy]> {
  const dir = new Scratch(serverAccount());
  defer(() => dir.remove());
  for (const [name, text] of Object.entries(files)) dir.write(name, text);
  dir.write('databases.ini', databases);
  const port = await freePort();
  const ini = dir.write(
    'pgbouncer.ini',
    `[databases]
     %include databases.ini
     [pgbouncer]
     listen_addr = ${LOOPBACK}
     listen_port = ${port}
     unix_socket_dir =
     auth_file = userlist.txt
     admin_users = admin
     ${settings}\n`,
  );
  const pgbouncer = start(PGBOUNCER, [ini], { ...serverAccount(), cwd: dirname(ini) });
  await pgbouncer.until(() => isListening(port));

  const { stdout, stderr } = await scrampool(['import', ini]);
  expect(stderr).not.toMatch(/^error/m);
  const config = parse(stdout);
  config.listen.port = await freePort();
  config.http = { port: await freePort() };
  const proxy = new RunningProxy(tempDir(), config, {});
  await proxy.until(() => proxy.isReady());
  return [Object.assign(pgbouncer, { host: LOOPBACK, port }), proxy];
}
