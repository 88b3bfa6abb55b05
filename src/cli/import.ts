import type { Command } from 'commander';

export function register(program: Command): void {
  program
    .command('import')
    .description(
      'print the YAML for a pgbouncer.ini; what has no equivalent goes to standard error',
    )
    .argument('<ini>', "PgBouncer's configuration file")
    .action(async (file: string) => {
      const { importIni } = await import('../import/import.js');
      const { yaml, remarks } = importIni(file);
      process.stdout.write(yaml);
      for (const remark of remarks) process.stderr.write(`${remark}\n`);
    });
}
