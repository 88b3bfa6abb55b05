import { randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import type { Certificate } from '../system/certificates.js';
import { freePort, LOOPBACK } from '../system/ports.js';
import { outputOf, Program } from '../system/program.js';
import { Scratch, serverAccount } from '../system/scratch.js';
import { waitFor } from '../system/wait.js';
import { Server, type ServerDetails } from './server.js';
import { copyData, templateDirectory } from './template.js';

export interface ClusterOptions {
  readonly settings?: Readonly<Record<string, string | number>>;
  /** Lines of pg_hba.conf. The default demands SCRAM of everyone. */
  readonly hba?: readonly string[];
  /** Turns TLS on. Client certificates are checked against its `caFile`. */
  readonly tls?: Certificate;
  /** Makes this a streaming standby of that server. */
  readonly standbyOf?: Server;
  readonly port?: number;
}

const SCRAM_ONLY = ['all', 'replication'].flatMap((database) => [
  `local ${database} all scram-sha-256`,
  `host ${database} all all scram-sha-256`,
]);

/** The socket's directory is private, so these let in nobody but us. */
const OUR_OWN_ACCESS = ['local all postgres trust', 'local replication postgres trust'];

const SETTINGS = {
  listen_addresses: LOOPBACK,
  password_encryption: 'scram-sha-256',
  fsync: 'off',
  full_page_writes: 'off',
  shared_buffers: '32MB',
  max_connections: 300,
  wal_level: 'logical',
  max_wal_senders: 20,
  max_replication_slots: 20,
  max_prepared_transactions: 10,
  wal_retrieve_retry_interval: '100ms',
};

/** A throwaway PostgreSQL that this process started and controls. */
export class Cluster extends Server {
  readonly dataDir: string;
  private postmaster: Program | undefined;

  private constructor(
    details: ServerDetails,
    private readonly scratch: Scratch,
  ) {
    super(details);
    this.dataDir = join(scratch.path, 'data');
  }

  static async create(bindir: string, options: ClusterOptions = {}): Promise<Cluster> {
    const scratch = new Scratch(serverAccount());
    const port = options.port ?? (await freePort());
    const password = options.standbyOf?.details.password ?? randomBytes(12).toString('hex');
    const cluster = new Cluster({ bindir, port, password, socketDir: scratch.path }, scratch);
    try {
      await cluster.initialize(options);
    } catch (error) {
      await cluster.destroy();
      throw error;
    }
    return cluster;
  }

  /** The server's log since it last started. */
  get log(): string {
    return this.postmaster?.stderr ?? '';
  }

  async start(): Promise<void> {
    this.postmaster = new Program(this.program('postgres'), ['-D', this.dataDir], {
      ...serverAccount(),
      cwd: this.scratch.path,
      killSignal: 'SIGQUIT',
    });
    await this.postmaster.until(() => /ready to accept (read.only )?connections/.test(this.log));
  }

  /** A fast shutdown: clients get 57P01. */
  async stop(): Promise<void> {
    await this.postmaster?.stop('SIGINT');
  }

  /** An immediate shutdown: no checkpoint, and recovery at the next start. */
  async crash(): Promise<void> {
    await this.postmaster?.stop('SIGQUIT');
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  async setHba(lines: readonly string[]): Promise<void> {
    this.writeHba(lines);
    const loadedAt = async (): Promise<unknown> =>
      (await this.sql('SELECT pg_conf_load_time()::text AS at'))[0]?.at;
    const before = await loadedAt();
    this.postmaster?.signal('SIGHUP');
    await waitFor(async () => (await loadedAt()) !== before, { what: 'pg_hba.conf to load' });
  }

  async promote(): Promise<void> {
    await this.runAsServer('pg_ctl', ['promote', '--wait', '-D', this.dataDir]);
  }

  async destroy(): Promise<void> {
    await this.crash();
    this.scratch.remove();
  }

  private async initialize({ settings, hba, tls, standbyOf }: ClusterOptions): Promise<void> {
    if (standbyOf) {
      const source = ['-h', standbyOf.socketDir, '-p', String(standbyOf.port), '-U', 'postgres'];
      const flags = ['--write-recovery-conf', '--checkpoint=fast', '--no-sync'];
      await this.runAsServer('pg_basebackup', [...source, ...flags, '-D', this.dataDir]);
    } else {
      await copyData(await templateDirectory(this.details.bindir), this.dataDir);
    }
    const all = {
      ...SETTINGS,
      port: this.port,
      unix_socket_directories: this.socketDir,
      ...(tls && {
        ssl: 'on',
        ssl_cert_file: this.scratch.write('server.crt', tls.cert),
        ssl_key_file: this.scratch.write('server.key', tls.key),
        ssl_ca_file: this.scratch.write('ca.crt', readFileSync(tls.caFile)),
      }),
      ...settings,
    };
    const lines = Object.entries(all).map(
      ([name, value]) => `${name} = '${String(value).replaceAll("'", "''")}'\n`,
    );
    appendFileSync(join(this.dataDir, 'postgresql.conf'), lines.join(''));
    this.writeHba(hba ?? SCRAM_ONLY);
    await this.start();
    if (!standbyOf) {
      await this.sql(`ALTER ROLE postgres PASSWORD ${pg.escapeLiteral(this.details.password)}`);
    }
  }

  private writeHba(lines: readonly string[]): void {
    this.scratch.write('data/pg_hba.conf', [...OUR_OWN_ACCESS, ...lines, ''].join('\n'));
  }

  private async runAsServer(program: string, args: readonly string[]): Promise<void> {
    await outputOf(this.program(program), args, { ...serverAccount(), cwd: this.scratch.path });
  }
}
