import type { Command } from 'commander';

export function register(program: Command): void {
  program
    .command('check')
    .description('validate the configuration and every file it refers to, offline')
    .requiredOption('--config <file>', 'the configuration file')
    .action(async ({ config: file }: { config: string }) => {
      const { loadChecked } = await import('../app/files.js');
      const { formatProblem } = await import('../config/error.js');
      const { warningsAbout } = await import('../config/warnings.js');
      for (const { key, message, fix } of warningsAbout(loadChecked(file))) {
        process.stderr.write(`warning: ${formatProblem({ file, key, message })}; ${fix}\n`);
      }
      process.stdout.write(`${file} is valid\n`);
    });
}
