import type { Command } from 'commander';
import { roleName } from './role-name.js';

export function register(program: Command): void {
  program
    .command('setup-sql')
    .description('print the SQL that installs the lookup function')
    .requiredOption('--auth-user <name>', 'the existing role that may call it', roleName)
    .option('--allow-superusers', 'let superusers log in through the proxy too', false)
    .action(async (options: { authUser: string; allowSuperusers: boolean }) => {
      const { setupSql } = await import('../auth/sources/query/setup-sql.js');
      process.stdout.write(setupSql(options));
    });
}
