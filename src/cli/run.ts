import { resolve } from 'node:path';
import type { Command } from 'commander';
import { chooseSource, type SourceFlags, withSourceOptions } from './source.js';

export function register(program: Command): void {
  withSourceOptions(program.command('run'))
    .description('run the proxy in the foreground')
    .action(async (flags: SourceFlags, command: Command) => {
      // Until the proxy takes it over, a request to reload would end the process.
      process.on('SIGHUP', () => {});
      // Whoever reads the log does not know the working directory.
      const config = flags.config && resolve(flags.config);
      const { load, loadAgain = () => ({ config: load() }) } = await chooseSource(
        { ...flags, config },
        command,
      );
      const { runProxy } = await import('../app/run.js');
      try {
        await runProxy(load(), loadAgain);
      } finally {
        // Neither a socket whose peer hangs nor a half-finished start may keep the process alive.
        setImmediate(() => process.exit());
      }
    });
}
