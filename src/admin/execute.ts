import type { Logger } from '../base/log.js';
import { Refusal } from '../base/refusal.js';
import { isPattern } from '../config/resolve.js';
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
  /** Resolves to warnings. Rejects with a Refusal if nothing was changed. */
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
    throw new Refusal('42501', 'admin access needed', {
      hint: 'admin.users may run every command, and admin.stats_users may run SHOW.',
    });
  }
  if (command.kind === 'show') {
    return { rows: await tableNamed(command.name).rows(control), warnings: [] };
  }

  // The value of a SET can be a statement.
  const logged = command.kind === 'set' ? { kind: command.kind, key: command.key } : command;
  log.info({ client: caller.id, user: caller.user, command: logged }, 'console command');
  if (command.kind === 'reload') return { rows: [], warnings: await control.reload() };
  if (command.kind === 'set') await control.set(command.key, command.value);
  else if (command.kind === 'shutdown') control.shutDown(command.mode);
  else await order(control, command);
  return { rows: [], warnings: [] };
}

async function order(control: Control, command: Order): Promise<void> {
  const name = 'database' in command ? command.database : undefined;
  // Taken as a plain name, PAUSE "*" would succeed and pause nothing.
  if (name !== undefined && isPattern(name) && Object.hasOwn(control.config.databases, name)) {
    throw new Refusal('22023', `"${name}" is a pattern, not a database`, {
      hint: 'Give the name that clients ask for.',
    });
  }
  const found = await control.carryOut(command);
  if (!found && command.kind === 'kill_client') {
    throw new Refusal('42704', `client ${command.id} does not exist`);
  }
}
