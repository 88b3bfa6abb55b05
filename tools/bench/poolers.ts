/** What a load can connect to: PostgreSQL itself, PgBouncer, scrampool or the bare relay. */
import { stringify } from 'yaml';
import { freePort, isListening, isReady, LOOPBACK } from '../system/ports.js';
import { Program } from '../system/program.js';
import { serverAccount } from '../system/scratch.js';
import { BARE_ROLE, type Stage, startRelay } from './stage.js';

/** Where a load connects. */
export interface Target {
  readonly host: string;
  readonly port: number;
  /** Absent for a direct connection. */
  readonly program?: Program;
  readonly warmUpMs: number;
  readonly httpPort?: number;
  /** Totals so far, for the workloads of `target: split`. */
  readonly primaryCpuMs?: () => number;
  readonly readsOnPrimary?: () => Promise<number>;
  readonly readsOnStandby?: () => Promise<number>;
  readonly cleanUp?: () => Promise<void>;
}

/** `name` tells this process's files from the others'. */
export type Pooler = (stage: Stage, name: string) => Promise<Target>;

const POOL_SIZE = 16;
const MAX_CLIENTS = 11_000;

/** PgBouncer has only its pool to fill. V8 has code to compile as well, on busy cores. */
const WARM_UP_MS = { native: 500, bare: 1000, scrampool: 3000 };

export const direct: Pooler = ({ serverPort }) =>
  Promise.resolve({ host: LOOPBACK, port: serverPort, warmUpMs: WARM_UP_MS.native });

export const bareRelay: Pooler = async ({ serverPort, nodeFlags }) => {
  const { port, program } = await startRelay('bare', [serverPort, POOL_SIZE, BARE_ROLE], nodeFlags);
  return { host: LOOPBACK, port, program, warmUpMs: WARM_UP_MS.bare };
};

/** Puts a round trip of `ms` between the pooler and PostgreSQL. */
export function distant(pooler: Pooler, ms: number): Pooler {
  return async (stage, name) => pooler({ ...stage, serverPort: await stage.delayedPort(ms) }, name);
}

export const pgbouncer: Pooler = async (stage, name) => {
  const { server, serverPort, certificate, scratch } = stage;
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
    `* = host=${server.host} port=${serverPort}`,
    '[pgbouncer]',
    ...Object.entries(settings).map(([key, value]) => `${key} = ${value}`),
  ];
  const file = scratch.write(`${name}.ini`, ini.join('\n'));
  const program = new Program(stage.pgbouncer.path, [file], serverAccount());
  await program.until(() => isListening(port));
  return { host: LOOPBACK, port, program, warmUpMs: WARM_UP_MS.native };
};

export interface ScrampoolOptions {
  readonly size?: number;
  /** Left out, the key is left out too. */
  readonly multiplexing?: boolean;
  readonly workers?: number;
  /** Makes the target `split`. */
  readonly standbyPort?: number;
}

export function scrampool(options: ScrampoolOptions = {}): Pooler {
  const { size = POOL_SIZE, multiplexing, workers = 1, standbyPort } = options;
  return async (stage, name) => {
    const { main, server, serverPort, login, certificate, scratch, profileDir, nodeFlags } = stage;
    const [port, httpPort] = [await freePort(), await freePort()];
    const tls = { mode: 'allow', cert_file: certificate.certFile, key_file: certificate.keyFile };
    const hosts = [serverPort, standbyPort].map((each) => `${server.host}:${each}`);
    const where = standbyPort
      ? { hosts, target: 'split' }
      : { host: server.host, port: serverPort };
    const upstream = { ...where, tls: { mode: 'disable' } };
    const config = {
      listen: { host: LOOPBACK, port, max_clients: MAX_CLIENTS, tls },
      http: { host: LOOPBACK, port: httpPort },
      workers,
      // Each alias leads to the one database, and has a pool of its own.
      databases: { '*': upstream, 'alias*': { ...upstream, dbname: login.database } },
      auth: { query: server.lookup },
      pool: { size, multiplexing },
      log: { level: 'warn' },
    };
    const file = scratch.write(`${name}.yaml`, stringify(config));
    const profile = profileDir ? ['--cpu-prof', `--cpu-prof-dir=${profileDir}/${name}`] : [];
    const command = [...nodeFlags, ...profile, main, 'run', '--config', file];
    const program = new Program(process.execPath, command);
    await program.until(() => isReady(httpPort));
    return { host: LOOPBACK, port, httpPort, program, warmUpMs: WARM_UP_MS.scrampool };
  };
}
