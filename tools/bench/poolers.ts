import { stringify } from 'yaml';
import { MAIN } from '../system/paths.js';
import { freePort, isListening, isReady, LOOPBACK } from '../system/ports.js';
import { Program } from '../system/program.js';
import { serverAccount } from '../system/scratch.js';
import type { Stage } from './stage.js';

/** Where a load connects. */
export interface Target {
  readonly host: string;
  readonly port: number;
  /** Absent for a direct connection. */
  readonly program?: Program;
}

/** `name` tells this process's files from the others'. */
export type Pooler = (stage: Stage, name: string) => Promise<Target>;

const POOL_SIZE = 16;
const MAX_CLIENTS = 11_000;

export const direct: Pooler = ({ server }) =>
  Promise.resolve({ host: server.host, port: server.port });

export const pgbouncer: Pooler = async (stage, name) => {
  const { server, login, certificate, scratch } = stage;
  const port = await freePort();
  const settings = {
    listen_addr: LOOPBACK,
    listen_port: port,
    listen_backlog: 4096,
    unix_socket_dir: '',
    auth_type: 'scram-sha-256',
    auth_file: scratch.write('userlist.txt', `"${server.lookup.user}" "${server.lookup.password}"`),
    auth_user: server.lookup.user,
    auth_query: 'SELECT * FROM public.pgbouncer_lookup($1)',
    pool_mode: 'transaction',
    default_pool_size: POOL_SIZE,
    max_client_conn: MAX_CLIENTS,
    client_tls_sslmode: 'allow',
    client_tls_cert_file: certificate.certFile,
    client_tls_key_file: scratch.write('pgbouncer.key', certificate.key),
    server_tls_sslmode: 'disable',
    log_connections: 0,
    log_disconnections: 0,
    ...(stage.pgbouncer.prepares && { max_prepared_statements: 500 }),
  };
  const ini = [
    '[databases]',
    `${login.database} = host=${server.host} port=${server.port}`,
    '[pgbouncer]',
    ...Object.entries(settings).map(([key, value]) => `${key} = ${value}`),
  ];
  const file = scratch.write(`${name}.ini`, ini.join('\n'));
  const program = new Program(stage.pgbouncer.path, [file], serverAccount());
  await program.until(() => isListening(port));
  return { host: LOOPBACK, port, program };
};

export function scrampool({ size = POOL_SIZE, multiplexing = false, workers = 1 } = {}): Pooler {
  return async ({ server, login, certificate, scratch, profileDir }, name) => {
    const [port, httpPort] = [await freePort(), await freePort()];
    const tls = { mode: 'allow', cert_file: certificate.certFile, key_file: certificate.keyFile };
    const upstream = { host: server.host, port: server.port, tls: { mode: 'disable' } };
    const config = {
      listen: { host: LOOPBACK, port, max_clients: MAX_CLIENTS, tls },
      http: { host: LOOPBACK, port: httpPort },
      workers,
      // Every name leads to the one database, and has a pool of its own.
      databases: { '*': { ...upstream, dbname: login.database } },
      auth: { query: server.lookup },
      pool: { size, multiplexing },
      log: { level: 'warn' },
    };
    const file = scratch.write(`${name}.yaml`, stringify(config));
    const profile = profileDir ? ['--cpu-prof', `--cpu-prof-dir=${profileDir}/${name}`] : [];
    const program = new Program(process.execPath, [...profile, MAIN, 'run', '--config', file]);
    await program.until(() => isReady(httpPort));
    return { host: LOOPBACK, port, program };
  };
}
