/** What all workloads share: one PostgreSQL with pgbench's tables, and the delaying relays. */
import { join } from 'node:path';
import { Cluster } from '../postgres/cluster.js';
import { ensurePostgres } from '../postgres/install.js';
import { libpqEnvironment, type Login } from '../postgres/server.js';
import { build } from '../system/build.js';
import { type Certificate, writeCertificate } from '../system/certificates.js';
import { MAIN, ROOT, which } from '../system/paths.js';
import { freePort, isListening, LOOPBACK } from '../system/ports.js';
import { outputOf, Program } from '../system/program.js';
import { Scratch, serverAccount } from '../system/scratch.js';
import type { Defer } from '../system/script.js';
import { times } from './load.js';

export interface Stage extends Profiling {
  readonly server: Cluster;
  /** Where a pooler reaches `server`. */
  readonly serverPort: number;
  /** A port that reaches `server` with a round trip of that many ms. */
  readonly delayedPort: (ms: number) => Promise<number>;
  readonly login: Login;
  readonly certificate: Certificate;
  /** PgBouncer's account can read it. */
  readonly scratch: Scratch;
  /** scrampool's dist/main.js. */
  readonly main: string;
  readonly pgbouncer: PgBouncer;
}

export interface Profiling {
  /** Where scrampool writes a CPU profile for each workload. */
  readonly profileDir: string | undefined;
  /** For the Node that runs scrampool or the bare relay. */
  readonly nodeFlags: readonly string[];
}

export interface PgBouncer {
  readonly path: string;
  readonly version: string;
  /** Whether it has prepared statements in transaction mode, which came with 1.21. */
  readonly prepares: boolean;
}

export const PGBENCH_SCALE = 16;

export const TENANTS = 64;

/** The bare relay speaks no SCRAM, so PostgreSQL trusts this role. */
export const BARE_ROLE = 'bare_relay';

export async function findPgBouncer(given: string | undefined): Promise<PgBouncer> {
  const path = given || which('pgbouncer');
  if (!path)
    throw new Error('PgBouncer was not found. Install it, or give its path as --pgbouncer.');
  const found = /PgBouncer ((\d+)\.(\d+)\S*)/i.exec(await outputOf(path, ['--version']));
  if (!found) throw new Error(`${path} --version does not name a PgBouncer version`);
  return { path, version: found[1]!, prepares: Number(found[2]) > 1 || Number(found[3]) >= 21 };
}

/** Starts a program of relays/, whose first argument is the port that it listens on. */
export async function startRelay(
  name: 'bare' | 'delay',
  args: readonly (string | number)[],
  nodeFlags: readonly string[] = [],
): Promise<{ port: number; program: Program }> {
  const port = await freePort();
  const script = join(ROOT, `tools/bench/relays/${name}.ts`);
  const program = new Program(
    process.execPath,
    [...nodeFlags, '--import', 'tsx', script, ...[port, ...args].map(String)],
    { cwd: ROOT },
  );
  await program.until(() => isListening(port));
  return { port, program };
}

function delays(serverPort: number, defer: Defer): Stage['delayedPort'] {
  const ports = new Map<number, number>();
  return async (ms) => {
    if (!ports.has(ms)) {
      const { port, program } = await startRelay('delay', [serverPort, ms]);
      defer(() => program.stop());
      ports.set(ms, port);
    }
    return ports.get(ms)!;
  };
}

export async function setStage(
  pgbouncer: PgBouncer,
  profiling: Profiling,
  defer: Defer,
): Promise<Stage> {
  if (process.platform !== 'linux') throw new Error("The benchmark needs Linux's /proc.");
  const scratch = new Scratch(serverAccount());
  defer(() => scratch.remove());
  const certificate = writeCertificate(scratch.path);
  // A vacuum or a checkpoint would fall on one contender's turn.
  const settings = {
    shared_buffers: '1280MB',
    wal_level: 'replica',
    max_wal_size: '8GB',
    checkpoint_timeout: '1h',
    autovacuum: 'off',
  };
  const hba = [`host all ${BARE_ROLE} ${LOOPBACK}/32 trust`, 'host all all all scram-sha-256'];
  const [server] = await Promise.all([
    Cluster.create(ensurePostgres(), { tls: certificate, settings, hba }),
    build(),
  ]);
  defer(() => server.destroy());
  await server.installLookup();
  const login = await server.createLogin();
  await outputOf(server.program('pgbench'), ['-iq', '-s', String(PGBENCH_SCALE)], {
    env: { ...libpqEnvironment(server, login), PGSSLMODE: 'disable' },
  });
  await server.sql(
    `CREATE TABLE sink (line text);
     ALTER TABLE sink OWNER TO ${login.user};
     CREATE ROLE ${BARE_ROLE} LOGIN IN ROLE ${login.user};
     ${times(TENANTS, (n) => `CREATE SCHEMA tenant_${n} AUTHORIZATION ${login.user};`).join('')}
     CREATE FUNCTION pgbouncer_lookup(name, OUT name, OUT text) LANGUAGE sql SECURITY DEFINER
       AS 'SELECT rolname, rolpassword FROM pg_catalog.pg_authid WHERE rolname = $1';
     REVOKE ALL ON FUNCTION pgbouncer_lookup FROM PUBLIC;
     GRANT EXECUTE ON FUNCTION pgbouncer_lookup TO ${server.lookup.user}`,
    [],
    login.database,
  );
  await server.sql('CHECKPOINT');
  const [serverPort, delayedPort] = [server.port, delays(server.port, defer)];
  return {
    server,
    serverPort,
    delayedPort,
    login,
    certificate,
    scratch,
    main: MAIN,
    pgbouncer,
    ...profiling,
  };
}
