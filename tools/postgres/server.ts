import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import pg from 'pg';
import { MAIN } from '../system/paths.js';
import { LOOPBACK } from '../system/ports.js';
import { outputOf } from '../system/program.js';

export interface Role {
  readonly user: string;
  readonly password: string;
}

export interface Login extends Role {
  readonly database: string;
}

/** Plain data, so that another process can use the same server. */
export interface ServerDetails {
  readonly bindir: string;
  readonly port: number;
  readonly socketDir: string;
  /** The password of the superuser and of the lookup user. */
  readonly password: string;
}

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- a row is whatever its query says
type Row = Record<string, any>;

export function uniqueName(prefix: string): string {
  return `${prefix}_${randomBytes(4).toString('hex')}`;
}

/** A running throwaway PostgreSQL, and what its superuser can do with it. */
export class Server {
  readonly host = LOOPBACK;
  readonly port: number;
  readonly socketDir: string;
  readonly superuser: Login;
  /** The role for `auth.query`. It exists once `installLookup` has run. */
  readonly lookup: Role;

  constructor(readonly details: ServerDetails) {
    const { password } = details;
    this.port = details.port;
    this.socketDir = details.socketDir;
    this.superuser = { user: 'postgres', password, database: 'postgres' };
    this.lookup = { user: 'scrampool_auth', password };
  }

  /** The path of one of this installation's programs. */
  program(name: string): string {
    return join(this.details.bindir, name);
  }

  /** Runs SQL as the superuser on a new connection, and returns the last statement's rows. */
  sql(text: string, values: unknown[] = [], database = 'postgres'): Promise<Row[]> {
    return this.asSuperuser(database, async (client) => {
      const results = [await client.query<Row>(text, values)].flat();
      return results.at(-1)?.rows ?? [];
    });
  }

  async majorVersion(): Promise<number> {
    const [row] = await this.sql('SHOW server_version_num');
    return Math.floor(Number(row?.server_version_num) / 10_000);
  }

  /** `attributes` is SQL, such as `CREATEDB CONNECTION LIMIT 2`. The password may be a verifier. */
  async createRole({
    user = uniqueName('role'),
    password = uniqueName('password'),
    attributes = '',
  } = {}): Promise<Role> {
    const login = /\b(NO)?LOGIN\b/i.test(attributes) ? '' : 'LOGIN';
    await this.sql(
      `CREATE ROLE ${pg.escapeIdentifier(user)} ${login} ${attributes}
       PASSWORD ${pg.escapeLiteral(password)}`,
    );
    return { user, password };
  }

  /** Returns its name. */
  async createDatabase({ name = uniqueName('db'), owner = 'postgres' } = {}): Promise<string> {
    await this.sql(
      `CREATE DATABASE ${pg.escapeIdentifier(name)}
       OWNER ${pg.escapeIdentifier(owner)} TEMPLATE template0`,
    );
    return name;
  }

  /** A new role, and a new database that it owns. */
  async createLogin(role: Parameters<Server['createRole']>[0] = {}): Promise<Login> {
    const { user, password } = await this.createRole(role);
    return { user, password, database: await this.createDatabase({ owner: user }) };
  }

  /** Creates the lookup role and runs the output of `scrampool setup-sql`, unless that is done. */
  installLookup(): Promise<void> {
    const { user, password } = this.lookup;
    return this.asSuperuser('postgres', async (client) => {
      await client.query('SELECT pg_advisory_lock(1)');
      const found = await client.query('SELECT FROM pg_roles WHERE rolname = $1', [user]);
      if (found.rowCount) return;
      const setup = await outputOf(process.execPath, [MAIN, 'setup-sql', '--auth-user', user]);
      await client.query(`CREATE ROLE ${user} LOGIN PASSWORD ${pg.escapeLiteral(password)}`);
      await client.query(setup);
    });
  }

  private async asSuperuser<T>(
    database: string,
    work: (client: pg.Client) => Promise<T>,
  ): Promise<T> {
    const { socketDir: host, port } = this;
    const client = new pg.Client({ host, port, user: 'postgres', database, ssl: false });
    // The same error fails the query in progress.
    client.on('error', () => {});
    await client.connect();
    try {
      return await work(client);
    } finally {
      await client.end();
    }
  }
}

export function libpqEnvironment(
  to: { readonly host: string; readonly port: number },
  login: Login,
): NodeJS.ProcessEnv {
  return {
    PGHOST: to.host,
    PGPORT: String(to.port),
    PGUSER: login.user,
    PGPASSWORD: login.password,
    PGDATABASE: login.database,
    LC_ALL: 'C',
    PGCLIENTENCODING: 'UTF8',
  };
}
