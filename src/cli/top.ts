import type { Command } from 'commander';
import { UsageError } from './exit.js';
import { readPassword } from './read-password.js';

export function register(program: Command): void {
  program
    .command('top')
    .description('watch the pools, the clients that hold them, and the top statements')
    .argument('[url]', "the console, as postgres://USER@HOST:PORT; libpq's variables fill it in")
    .option('--once', 'print the view once')
    .option('--json', 'print its data once, as JSON')
    .action(async (url: string | undefined, flags: { once?: true; json?: true }) => {
      const { ConsoleConnection, consoleTargetOf } = await import('../top/connect.js');
      const { isTerminal, printOnce, watch } = await import('../top/top.js');
      const connection = await ConsoleConnection.open(consoleTargetOf(url), askPassword);
      try {
        if (!flags.once && !flags.json && isTerminal()) await watch(connection);
        else await printOnce(connection, flags.json ?? false);
      } finally {
        connection.close();
      }
    });
}

async function askPassword(): Promise<string> {
  if (process.stdin.isTTY) return (await readPassword({ confirm: false })).toString();
  throw new UsageError('the console needs a password: set PGPASSWORD, or use ~/.pgpass');
}
