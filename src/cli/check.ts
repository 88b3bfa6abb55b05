import type { Command } from 'commander';
import { chooseSource, type SourceFlags, withSourceOptions } from './source.js';

export function register(program: Command): void {
  withSourceOptions(program.command('check'))
    .description('validate the configuration and every file it refers to, offline')
    .action(async (flags: SourceFlags, command: Command) => {
      const { file, load } = await chooseSource(flags, command);
      const { formatWarning, warningsAbout } = await import('../config/warnings.js');
      const { fileWarnings } = await import('../app/files.js');
      const { formatProblem } = await import('../config/error.js');
      const config = load();
      for (const warning of fileWarnings(config)) {
        process.stderr.write(`warning: ${formatProblem(warning)}\n`);
      }
      for (const warning of warningsAbout(config)) {
        process.stderr.write(`warning: ${file ?? '--upstream'}: ${formatWarning(warning)}\n`);
      }
      process.stdout.write(`${file ?? '--upstream'} is valid\n`);
    });
}
