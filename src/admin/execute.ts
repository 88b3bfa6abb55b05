// Carries out console commands for the whole proxy. `execute` checks the caller's rights, logs the
// command, and turns an order that found nothing to act on into an error or a warning.

import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { isPattern } from '../config/resolve.js';
import { settingForLog } from '../config/settings.js';
import { formatFingerprint } from '../sql/fingerprint.js';
import type { Order, ProxyCommand, ShutdownMode } from './command.js';
import type { Result } from './result.js';
import type { Service } from './service.js';
import { tableNamed } from './tables/index.js';
import type { View } from './tables/table.js';

/** The console connection that gave a command. */
export interface Caller {
  readonly id: number;
  readonly user: string;
}

/** A console session's one way to the rest of the proxy, whichever process holds the session. */
export type Execute = (command: ProxyCommand, caller: Caller) => Promise<Result>;

export interface Control extends View, Pick<Service, 'carryOut'> {
  /** Resolves to warnings. Rejects with a PgError if nothing was changed. */
  reload(): Promise<string[]>;
  set(key: string, value: string): Promise<void>;
  shutDown(mode: ShutdownMode): void;
}

export async function execute(
  control: Control,
  log: Logger,
  command: ProxyCommand,
  caller: Caller,
): Promise<Result> {
  // Asked for each command, so that a reload also takes the right away from an open session.
  const { users, stats_users } = control.config.admin;
  const readers = command.kind === 'show' ? stats_users : [];
  if (!users.includes(caller.user) && !readers.includes(caller.user)) {
    throw new PgError('42501', 'admin access needed', {
      hint: 'admin.users may run every command, and admin.stats_users may run SHOW.',
    });
  }
  if (command.kind === 'show') {
    return { rows: await tableNamed(command.name).rows(control), warnings: [] };
  }

  log.info({ client: caller.id, user: caller.user, command: forLog(command) }, 'console command');
  return { rows: [], warnings: await carryOut(control, command) };
}

type Change = Exclude<ProxyCommand, { kind: 'show' }>;

function forLog(command: Change): object {
  if (command.kind === 'set')
    return { ...command, value: settingForLog(command.key, command.value) };
  if (!('fingerprint' in command)) return command;
  return { ...command, fingerprint: formatFingerprint(command.fingerprint) };
}

/** Resolves to warnings. */
async function carryOut(control: Control, command: Change): Promise<string[]> {
  switch (command.kind) {
    case 'reload':
      return control.reload();
    case 'set':
      await control.set(command.key, command.value);
      return [];
    case 'shutdown':
      control.shutDown(command.mode);
      return [];
    case 'block':
      return block(control, command.fingerprint);
    case 'cancel_client':
      return cancelClient(control, command.id);
    case 'kill_user':
      return (await control.carryOut(command)) ? [] : [`role "${command.role}" has no clients`];
    default:
      await order(control, command);
      return [];
  }
}

async function block(control: Control, fingerprint: number): Promise<string[]> {
  const lists = await Promise.all([control.list('queries'), control.list('activity')]);
  const query = lists.flat().find((each) => each.fingerprint === fingerprint)?.query;
  await control.carryOut({ kind: 'block', fingerprint, since: Date.now(), query });
  if (query !== undefined) return [];
  return ['the fingerprint is blocked, but neither SHOW QUERIES nor SHOW ACTIVITY has it'];
}

async function cancelClient(control: Control, id: number): Promise<string[]> {
  const state = (await control.list('activity')).find((each) => each.id === id)?.state;
  await order(control, { kind: 'cancel_client', id });
  if (state !== 'idle in transaction' && state !== 'pinned') return [];
  return [`client ${id} is ${state} and has no statement to cancel: KILL_CLIENT frees its server`];
}

async function order(control: Control, command: Order): Promise<void> {
  const name = 'database' in command ? command.database : undefined;
  // Taken as a plain name, PAUSE "*" would succeed and pause nothing.
  if (name !== undefined && isPattern(name) && Object.hasOwn(control.config.databases, name)) {
    throw new PgError('22023', `"${name}" is a pattern, not a database`, {
      hint: 'Give the name that clients ask for.',
    });
  }
  if (await control.carryOut(command)) return;
  if ('id' in command) throw new PgError('42704', `client ${command.id} does not exist`);
  if (command.kind === 'unblock') {
    throw new PgError('42704', `${formatFingerprint(command.fingerprint)} is not blocked`);
  }
}
