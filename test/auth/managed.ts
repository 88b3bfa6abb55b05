import pg from 'pg';
import type { ClusterOptions } from '../../tools/postgres/cluster.js';
import {
  type Address,
  connect,
  type Login,
  makeAuthority,
  makeCertificate,
  startPostgres,
  uniqueName,
} from '../support/index.js';

/** PostgreSQL as a provider runs it: with TLS, and an administrator who is no superuser. */
export async function startManaged(options: ClusterOptions = {}) {
  const authority = makeAuthority();
  const certificate = makeCertificate({ issuer: authority });
  const server = await startPostgres({
    tls: certificate,
    ...options,
    settings: { log_connections: 'on', ...options.settings },
  });
  const administrator = {
    ...(await server.createRole({ user: 'administrator', attributes: 'CREATEROLE CREATEDB' })),
    database: 'postgres',
  };
  const session = await connect(server, administrator);
  const sql = (text: string) => session.query(text);
  async function role(user = uniqueName('role'), password = uniqueName('password')) {
    await sql(`CREATE ROLE ${user} LOGIN PASSWORD '${password}'`);
    return { user, password, database: 'postgres' };
  }
  return {
    server,
    administrator,
    certificate,
    sql,
    role,
    entry: { host: server.host, port: server.port, tls: { ca_file: authority.certFile } },
    url: `postgres://localhost:${server.port}?sslmode=verify-full&sslrootcert=${authority.certFile}`,
  };
}

const REQUESTS = { authenticationCleartextPassword: 'password', authenticationSASL: 'scram' };

/** What node-postgres was asked for, and `ok` or the SQLSTATE: `password ok`, `scram 28P01`. */
export async function logIn(to: Address, login: Login & pg.ClientConfig) {
  const client = new pg.Client({ host: to.host, port: to.port, ...login });
  client.on('error', () => {});
  let asked = 'nothing';
  for (const [event, name] of Object.entries(REQUESTS)) {
    client.connection.once(event, () => (asked = name));
  }
  try {
    await client.connect();
    await client.query('SHOW server_version');
    return `${asked} ok`;
  } catch (error) {
    return `${asked} ${(error as { code?: string }).code ?? String(error)}`;
  } finally {
    await client.end();
  }
}
