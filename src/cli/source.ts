// Where `run`, `check` and `doctor` get their configuration: `withSourceOptions` declares the flags,
// and `chooseSource` decides between a file and `--upstream`.

import type { Command } from 'commander';
import type { LoadAgain } from '../app/reloader.js';
import type { ListenFlags } from '../config/flags.js';
import type { Config } from '../config/model.js';
import { UsageError } from './exit.js';

export interface SourceFlags extends ListenFlags {
  readonly config?: string;
  readonly upstream?: string;
}

/** Each flag that stands for a key, with that key. With a file, only its variable may fill the key in. */
const KEY_FLAGS = [
  ['listen', '--listen', 'listen'],
  ['http', '--http', 'http'],
  ['adminUser', '--admin-user', 'admin.users'],
  ['learn', '--learn', 'auth.learn'],
  ['tlsCert', '--tls-cert', 'listen.tls.cert_file'],
  ['tlsKey', '--tls-key', 'listen.tls.key_file'],
] as const;

export interface ConfigSource {
  /** Undefined under `--upstream`. */
  readonly file: string | undefined;
  /** Reads and checks the configuration anew. */
  readonly load: () => Config;
  /** The same, for a process that is serving clients. */
  readonly loadAgain?: LoadAgain;
}

/** `run`, `check` and `doctor` take the same flags, so that what is checked is what will run. */
export function withSourceOptions(command: Command): Command {
  return command
    .option('--config <file>', 'the configuration file')
    .option(
      '--upstream <url>',
      "instead of a file: serve this server's databases, looking roles up as the URL's user, if it has one",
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
    .option(
      '--learn',
      "with --upstream: ask for each role's password once, and learn its verifier from the server (env: SCRAMPOOL_LEARN)",
    )
    .option(
      '--tls-cert <file>',
      'with --upstream: the certificate for clients, who must then use TLS',
    )
    .option('--tls-key <file>', "with --upstream: the certificate's private key");
}

/** A flag that was typed wins over a variable that stands in for the other. */
export async function chooseSource(flags: SourceFlags, command: Command): Promise<ConfigSource> {
  const { config: file, upstream, ...given } = flags;
  // Commander would take SCRAMPOOL_LEARN=false for yes, so the key's own parser reads the variable.
  const keyFlags = { ...given, learn: given.learn ?? (process.env.SCRAMPOOL_LEARN || undefined) };
  const typed = (name: keyof SourceFlags): boolean => command.getOptionValueSource(name) === 'cli';
  const running = command.name() === 'run';
  const both = file !== undefined && upstream !== undefined;
  if (both && typed('config') === typed('upstream')) {
    const advice = 'give either --config or --upstream (or its variable), not both';
    if (running || typed('config')) throw new UsageError(advice);
    process.stderr.write(`warning: only the file is examined; for run, ${advice}\n`);
  }
  if (upstream !== undefined && (file === undefined || typed('upstream'))) {
    const { checkFiles } = await import('../app/files.js');
    const { configFromUpstream } = await import('../config/upstream.js');
    // A URL's files are read at each connection, which reports their faults, and may come later.
    const check = running ? undefined : checkFiles;
    const load = (): Config => configFromUpstream({ upstream, ...keyFlags }, check);
    return { file: undefined, load };
  }
  if (file === undefined) {
    throw new UsageError(`${command.name()} needs --config FILE or --upstream URL`);
  }
  for (const [name, flag, key] of KEY_FLAGS) {
    if (typed(name)) throw new UsageError(`${flag} goes with --upstream; in a file, set ${key}`);
  }
  const { loadChecked } = await import('../app/files.js');
  const { loadAside } = await import('../app/reloader.js');
  const order = { file, flags: keyFlags };
  return {
    file,
    load: () => loadChecked(file, order.flags),
    loadAgain: (present) => loadAside(order, present),
  };
}
