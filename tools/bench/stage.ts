import { Cluster } from '../postgres/cluster.js';
import { ensurePostgres } from '../postgres/install.js';
import { libpqEnvironment, type Login } from '../postgres/server.js';
import { build } from '../system/build.js';
import { type Certificate, writeCertificate } from '../system/certificates.js';
import { which } from '../system/paths.js';
import { outputOf } from '../system/program.js';
import { Scratch, serverAccount } from '../system/scratch.js';
import type { Defer } from '../system/script.js';

/** What all workloads share. */
export interface Stage {
  readonly server: Cluster;
  readonly login: Login;
  readonly certificate: Certificate;
  /** PgBouncer's account can read it. */
  readonly scratch: Scratch;
  readonly pgbouncer: PgBouncer;
  /** Where scrampool writes a CPU profile for each workload. */
  readonly profileDir: string | undefined;
}

export interface PgBouncer {
  readonly path: string;
  readonly version: string;
  /** Whether it has prepared statements in transaction mode, which came with 1.21. */
  readonly prepares: boolean;
}

export const PGBENCH_SCALE = 16;

async function findPgBouncer(): Promise<PgBouncer> {
  const path = process.env.PGBOUNCER || which('pgbouncer');
  if (!path) throw new Error('PgBouncer was not found. Install it, or set PGBOUNCER to its path.');
  const found = /PgBouncer ((\d+)\.(\d+)\S*)/i.exec(await outputOf(path, ['--version']));
  if (!found) throw new Error(`${path} --version does not name a PgBouncer version`);
  return { path, version: found[1]!, prepares: Number(found[2]) > 1 || Number(found[3]) >= 21 };
}

export async function setStage(profileDir: string | undefined, defer: Defer): Promise<Stage> {
  if (process.platform !== 'linux') throw new Error("The benchmark needs Linux's /proc.");
  const pgbouncer = await findPgBouncer();
  const scratch = new Scratch(serverAccount());
  defer(() => scratch.remove());
  const certificate = writeCertificate(scratch.path);
  const settings = { shared_buffers: '512MB', wal_level: 'replica', max_wal_size: '4GB' };
  const [server] = await Promise.all([
    Cluster.create(ensurePostgres(), { tls: certificate, settings }),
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
     CREATE FUNCTION pgbouncer_lookup(name, OUT name, OUT text) LANGUAGE sql SECURITY DEFINER
       AS 'SELECT rolname, rolpassword FROM pg_catalog.pg_authid WHERE rolname = $1';
     REVOKE ALL ON FUNCTION pgbouncer_lookup FROM PUBLIC;
     GRANT EXECUTE ON FUNCTION pgbouncer_lookup TO ${server.lookup.user}`,
    [],
    login.database,
  );
  await server.sql('CHECKPOINT');
  return { server, login, certificate, scratch, pgbouncer, profileDir };
}
