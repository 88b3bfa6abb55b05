import { freePort, isReady, LOOPBACK } from '../../tools/system/ports.js';
import type { ProgramOptions } from '../../tools/system/program.js';
import { postgres } from './postgres.js';
import { start } from './programs.js';

/** Runs an installed copy before the shared server, configured by its environment alone. */
export async function startInstalled(command: string, args: string[], options: ProgramOptions) {
  await postgres.installLookup();
  const { user, password } = postgres.lookup;
  const [port, httpPort] = [await freePort(), await freePort()];
  const env = {
    ...options.env,
    SCRAMPOOL_UPSTREAM: `postgres://${user}:${password}@${postgres.host}:${postgres.port}`,
    SCRAMPOOL_LISTEN: `${LOOPBACK}:${port}`,
    SCRAMPOOL_HTTP: `${LOOPBACK}:${httpPort}`,
  };
  const program = start(command, args, { ...options, env });
  await program.until(() => isReady(httpPort));
  return { host: LOOPBACK, port, program, env };
}
