// How a role or its database is refused, in PostgreSQL's own words.

import { PgError } from '../base/errors.js';
import type { ResolvedDatabase } from '../config/model.js';
import type { DatabaseAccess } from './sources/query/catalog.js';

/** The client did not prove who it is, as opposed to being turned away. */
export class FailedProof extends PgError {}

export function passwordFailed(user: string, operatorNote: string): PgError {
  return new FailedProof('28P01', `password authentication failed for user "${user}"`, {
    operatorNote,
  });
}

export function noSuchRole(role: string, operatorNote?: string): PgError {
  return new PgError('28000', `role "${role}" does not exist`, { operatorNote });
}

export function noSuchDatabase(name: string, operatorNote?: string): PgError {
  return new PgError('3D000', `database "${name}" does not exist`, { operatorNote });
}

export function accessRefusal(
  verdict: Exclude<DatabaseAccess['verdict'], 'allowed'>,
  { name, dbname, force_user }: ResolvedDatabase,
  role: string,
): PgError {
  const operatorNote = name === dbname ? undefined : `on the server it is called "${dbname}"`;
  switch (verdict) {
    case 'missing':
      return noSuchDatabase(name, operatorNote);
    case 'invalid':
      return new PgError('55000', `cannot connect to invalid database "${name}"`, { operatorNote });
    case 'closed':
      return new PgError('55000', `database "${name}" is not currently accepting connections`, {
        operatorNote,
      });
    case 'denied':
      return new PgError('42501', `permission denied for database "${name}"`, {
        operatorNote,
        detail: 'User does not have CONNECT privilege.',
      });
    case 'role-limit':
      return new PgError('53300', `too many connections for role "${role}"`, {
        operatorNote: `role "${force_user ?? role}" has CONNECTION LIMIT 0`,
      });
    case 'database-limit':
      return new PgError('53300', `too many connections for database "${name}"`, {
        operatorNote: `database "${dbname}" has CONNECTION LIMIT 0`,
      });
  }
}
