import { resolve } from 'node:path';
import type { Command } from 'commander';
import type { Config } from '../config/model.js';
import { UsageError } from './exit.js';

interface RunFlags {
  readonly config?: string;
  readonly upstream?: string;
  readonly listen?: string;
  readonly http?: string;
  readonly adminUser?: string;
}

export function register(program: Command): void {
  program
    .command('run')
    .description('run the proxy in the foreground')
    .option('--config <file>', 'the configuration file')
    .option(
      '--upstream <url>',
      "instead of a file: serve this server's databases, looking roles up as the URL's user",
    )
    .option(
      '--listen <host:port>',
      'with --upstream: where clients connect (default: 127.0.0.1:6432)',
    )
    .option(
      '--http <host:port>',
      'with --upstream: where metrics and probes are served, or false (default: 127.0.0.1:9930)',
    )
    .option('--admin-user <names>', 'with --upstream: who may use the console, separated by commas')
    .action(async (flags: RunFlags, command: Command) => {
      // Until the proxy takes it over, a request to reload would end the process.
      process.on('SIGHUP', () => {});
      const load = await chooseSource(
        flags,
        (name) => command.getOptionValueSource(name) === 'cli',
      );
      const { runProxy } = await import('../app/run.js');
      try {
        await runProxy(load);
      } finally {
        // Neither a socket whose peer hangs nor a half-finished start may keep the process alive.
        setImmediate(() => process.exit());
      }
    });
}

/** A flag that was typed wins over a variable that stands in for the other. */
async function chooseSource(
  flags: RunFlags,
  typed: (name: keyof RunFlags) => boolean,
): Promise<() => Config> {
  const { config, upstream, listen, http, adminUser } = flags;
  if (config !== undefined && upstream !== undefined && typed('config') === typed('upstream')) {
    throw new UsageError('give either --config or --upstream (or its variable), not both');
  }
  if (upstream !== undefined && !typed('config')) {
    const { configFromUpstream } = await import('../config/upstream.js');
    return () => configFromUpstream({ upstream, listen, http, adminUser });
  }
  if (config === undefined) throw new UsageError('run needs --config FILE or --upstream URL');
  if (typed('listen') || typed('http') || typed('adminUser')) {
    throw new UsageError(
      '--listen, --http and --admin-user go with --upstream; in a file, set listen, http and admin.users',
    );
  }
  const { loadChecked } = await import('../app/files.js');
  const path = resolve(config);
  return () => loadChecked(path, { listen, http, adminUser });
}
