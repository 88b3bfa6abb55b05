import { msg } from '../support/messages.js';

/** Client 2 numbers its statements from 2000, so a statement or a row shows whose it is. */
export const NUMBERS_PER_CLIENT = 1000;

export function clientOf(text: string) {
  return Math.floor(Number(/\d{4}/.exec(text)?.[0]) / NUMBERS_PER_CLIENT);
}

/** Each gives the messages of one transaction. `next` gives numbers that no other statement has. */
export const TRANSACTIONS = {
  read: (next) => [msg.query(`SELECT ${next()}`)],
  extendedRead: (next) => [...run(`SELECT ${next()}`), msg.sync()],
  write: (next) => [msg.query(insert(next()))],
  block: (next) => ['BEGIN', insert(next()), insert(next()), 'COMMIT'].map(msg.query),
  rolledBack: (next) => ['BEGIN', insert(next()), 'ROLLBACK'].map(msg.query),
  failedBlock: (next) => ['BEGIN', insert(next()), 'SELECT 1/0', 'COMMIT'].map(msg.query),
  batch: (next) => [...run(insert(next())), msg.flush(), ...run(insert(next())), msg.sync()],
  failedBatch: (next) => [
    ...run(insert(next())),
    ...run('SELECT 1/0'),
    msg.parse(insert(`$1, ${next()}`), 'shared_name'),
    msg.sync(),
  ],
  prepare: (next) => [msg.parse(insert(`$1, ${next()}`), 'shared_name'), msg.sync()],
  execute: (next) => [msg.bind('shared_name', [`${next()}`]), msg.execute(), msg.sync()],
  executeInBatch: (next) => [
    ...run(insert(next())),
    msg.bind('shared_name', [`${next()}`]),
    msg.execute(),
    msg.sync(),
  ],
  close: () => [msg.close('S', 'shared_name'), msg.sync()],
  unnamedInTwoTrips: (next) => [
    msg.parse(insert(next())),
    msg.sync(),
    msg.bind(),
    msg.execute(),
    msg.sync(),
  ],
  rename: () => [msg.query('SET application_name = other')],
  renameInBatch: (next) => [
    ...run('SET application_name = one'),
    ...run(`SELECT ${next()}`),
    msg.sync(),
  ],
  renameRolledBack: () => ['BEGIN', 'SET application_name = undone', 'ROLLBACK'].map(msg.query),
  prepareRead: (next) => [msg.parse(`SELECT ${next()}, $1`, 'read'), msg.sync()],
  preparedRead: (next) => [msg.bind('read', [`${next()}`]), msg.execute(), msg.sync()],
  lock: (next) => [msg.query(`SELECT pg_advisory_lock(${next()})`)],
  unlock: () => [msg.query('SELECT pg_advisory_unlock_all()')],
} satisfies Record<string, (next: () => number) => Buffer[]>;

export type TransactionKind = keyof typeof TRANSACTIONS;

/** The text must be valid SQL, or the proxy would find no table that it writes. */
function insert(values: number | string) {
  return `INSERT INTO t SELECT ${values}`;
}

function run(sql: string) {
  return [msg.parse(sql), msg.bind(), msg.execute()];
}
