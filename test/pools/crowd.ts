import type pg from 'pg';
import { verifierOf } from '../auth/logins.js';
import type { Login, Server } from '../support/index.js';

/** Roles with one verifier, which is quicker than hashing a password for each. */
export async function createRoles(on: Server, prefix: string, count: number): Promise<Login[]> {
  const users = Array.from({ length: count }, (_, at) => `${prefix}${at}`);
  const { user: model, password } = await on.createRole();
  const verifier = await verifierOf(model, on);
  await on.sql(users.map((user) => `CREATE ROLE ${user} LOGIN PASSWORD '${verifier}'`).join(';'));
  return users.map((user) => ({ user, password, database: 'postgres' }));
}

export const codeOf = ({ code }: pg.DatabaseError) => code;
