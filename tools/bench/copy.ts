import { once } from 'node:events';
import { Program } from '../system/program.js';
import { libpqOptions, type Load, repeat, times } from './load.js';

const CLIENTS = 4;
const ROWS = 10_000;
const ROW_BYTES = 500;

/** Each operation copies 5 MB. It takes psql, since pgbench cannot COPY. */
export function copy(direction: 'in' | 'out'): Load {
  return async ({ server, login, scratch }, target) => {
    const rows = `SELECT repeat('x', ${ROW_BYTES - 1}) FROM generate_series(1, ${ROWS})`;
    const file = (): string =>
      scratch.write('rows.txt', `${'x'.repeat(ROW_BYTES - 1)}\n`.repeat(ROWS));
    // The server parses the rows and stores none, so that its disk is not what is measured.
    const command =
      direction === 'in'
        ? `\\copy sink FROM '${file()}' WHERE false`
        : `\\copy (${rows}) TO '/dev/null'`;
    const options = libpqOptions(target, login);
    const sessions = times(
      CLIENTS,
      () => new Program(server.program('psql'), ['-Xw', '-v', 'ON_ERROR_STOP=1'], options),
    );
    await Promise.all(sessions.map((psql) => execute(psql, '\\echo connected')));
    return repeat(
      sessions.map((psql) => () => execute(psql, command)),
      () => Promise.all(sessions.map((psql) => psql.stop())),
    );
  };
}

/** psql prints one line when the command is done, or exits. */
async function execute(psql: Program, command: string): Promise<void> {
  psql.child.stdin.write(`${command}\n`);
  await Promise.race([once(psql.child.stdout, 'data'), psql.exited]);
  if (!psql.running) throw new Error(`psql failed: ${psql.stderr}`);
}
