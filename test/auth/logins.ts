import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { TLSSocket } from 'node:tls';
import {
  type Address,
  type Certificate,
  connect,
  listen,
  type Login,
  msg,
  postgres,
  scalar,
  type Server,
  waitFor,
  Wire,
} from '../support/index.js';

/** `ok` for a login that can run a query, else its SQLSTATE. */
export async function outcome(to: Address, login: Login) {
  try {
    const client = await connect(to, login);
    await scalar(client, 'SELECT 1');
    await client.end();
    return 'ok';
  } catch (error) {
    return (error as { code?: string }).code ?? String(error);
  }
}

export function becomes(expected: string, to: Address, login: Login) {
  return waitFor(async () => (await outcome(to, login)) === expected);
}

/** What a stranger sees of a name without trying a password. */
export async function challengeFor(to: Address, user: string, database = 'postgres') {
  const wire = await Wire.open(to);
  wire.send(msg.startup({ user, database }));
  await wire.read();
  wire.send(msg.saslInitial('SCRAM-SHA-256', 'n,,n=,r=nonce'));
  const [, salt, iterations] = /,s=(.+),i=(\d+)$/.exec((await wire.read()).body.toString())!;
  wire.destroy();
  return { salt: Buffer.from(salt!, 'base64'), iterations: Number(iterations) };
}

export async function verifierOf(user: string, server: Server = postgres): Promise<string> {
  const [row] = await server.sql('SELECT rolpassword FROM pg_authid WHERE rolname = $1', [user]);
  return row!.rolpassword;
}

/** A role that logs in to the database `postgres`, which is quicker than making it a database. */
export async function newLogin(
  role?: Parameters<Server['createRole']>[0],
  server: Server = postgres,
) {
  return { ...(await server.createRole(role)), database: 'postgres' };
}

/** A service for `auth.http`. An answer is a JSON body, a status, or a handler. */
export async function startVerifierService(certificate?: Certificate) {
  const answers = new Map<string, object | number | ((response: ServerResponse) => unknown)>();
  const requests: { role: string; server: string | null; authorization?: string }[] = [];
  const http = createServer((request: IncomingMessage, response) => {
    const query = new URL(request.url!, 'http://service').searchParams;
    const role = query.get('role')!;
    requests.push({ role, server: query.get('server'), ...request.headers });
    const answer = answers.get(role) ?? 404;
    if (typeof answer === 'function') answer(response);
    else if (typeof answer === 'number') response.writeHead(answer).end();
    else response.end(JSON.stringify(answer));
  });
  const { host, port } = await listen((socket) => {
    const secure = certificate && new TLSSocket(socket, { isServer: true, ...certificate });
    http.emit('connection', secure ?? socket);
  });
  return { url: `${certificate ? 'https' : 'http'}://${host}:${port}/verifier`, answers, requests };
}

export const terminate = ({ user }: Login) =>
  postgres.sql('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1', [user]);

export const rotate = async (login: Login) => {
  await postgres.sql(`ALTER ROLE ${login.user} PASSWORD 'another'`);
  return { ...login, password: 'another' };
};
