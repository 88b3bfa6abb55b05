import pg from 'pg';
import { libpqEnvironment, type Login } from '../../tools/postgres/server.js';
import type { ProgramOptions } from '../../tools/system/program.js';
import { defer } from './cleanup.js';
import { postgres } from './postgres.js';
import { start } from './programs.js';

/** A proxy, a server or a relay. The host may be a socket directory. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** A connected node-postgres client. `errors` collects what it emits between queries. */
export async function connect({ host, port }: Address, login: pg.ClientConfig) {
  const errors: Error[] = [];
  const client = Object.assign(new pg.Client({ host, port, ...login }), { errors });
  client.on('error', (error) => errors.push(error));
  defer(() => client.connection.stream.destroy());
  await client.connect();
  return client;
}

/** The first column of the first row. */
export async function scalar(client: pg.ClientBase, text: string, values: unknown[] = []) {
  const result = await client.query({ text, values, rowMode: 'array' });
  return [result].flat().at(-1)?.rows[0]?.[0];
}

/** The error of a promise that must fail. */
export async function failure(promise: Promise<unknown>) {
  const succeeded = Symbol();
  const outcome = await promise.then(
    () => succeeded,
    (error: unknown) => error,
  );
  if (outcome === succeeded) throw new Error('expected a failure');
  return outcome as pg.DatabaseError;
}

type ToolArguments = [to: Address, login: Login, args?: string[], options?: ProgramOptions];

/** Starts one of PostgreSQL's client programs in the background. */
export function startPgTool(name: string, ...[to, login, args, options]: ToolArguments) {
  const env = { ...libpqEnvironment(to, login), ...options?.env };
  return start(postgres.program(name), args, { ...options, env });
}

export function pgTool(name: string, ...[to, login, args, options]: ToolArguments) {
  return startPgTool(name, to, login, args, { input: '', ...options }).exited;
}

/** Prints bare rows and stops at an error. A string is one command. */
export function psql(to: Address, login: Login, args: string | string[], options?: ProgramOptions) {
  const rest = typeof args === 'string' ? ['-c', args] : args;
  return pgTool('psql', to, login, ['-XAtqw', '-v', 'ON_ERROR_STOP=1', ...rest], options);
}

export function pgbench(...args: ToolArguments) {
  return pgTool('pgbench', ...args);
}
