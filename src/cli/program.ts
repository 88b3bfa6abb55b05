import { Command, CommanderError, type Option } from 'commander';
import { messageOf } from '../base/errors.js';
import { VERSION } from '../base/version.js';
import * as check from './check.js';
import * as doctor from './doctor.js';
import { ExitStatus } from './exit.js';
import * as hash from './hash.js';
import * as importIni from './import.js';
import * as keys from './keys.js';
import * as run from './run.js';
import * as setupSql from './setup-sql.js';
import * as top from './top.js';

/** A command's file imports what it needs inside its action, so that the others start quickly. */
const COMMANDS: readonly { register(program: Command): void }[] = [
  run,
  check,
  doctor,
  top,
  importIni,
  setupSql,
  hash,
  keys,
];

/** Told by name, since importing the configuration's classes would load its parsers. */
const USAGE_ERRORS = new Set(['UsageError', 'ConfigError']);

/** `SCRAMPOOL_ADMIN_USER` stands in for `--admin-user NAME`, and so on. An empty one is not set. */
class CommandWithStandIns extends Command {
  override createCommand(name?: string): Command {
    return new CommandWithStandIns(name);
  }

  override addOption(option: Option): this {
    const variable = `SCRAMPOOL_${option.name().toUpperCase().replaceAll('-', '_')}`;
    const takesValue = option.required;
    if (takesValue && process.env[variable] !== '') option.env(variable);
    return super.addOption(option);
  }
}

export async function runProgram(argv: readonly string[]): Promise<void> {
  const program = new CommandWithStandIns('scrampool')
    .description('A PostgreSQL connection pooler that holds no application password')
    .version(VERSION)
    .showHelpAfterError('(add --help for the usage)')
    .exitOverride();
  for (const command of COMMANDS) command.register(program);

  try {
    await program.parseAsync(argv);
  } catch (error) {
    process.exitCode = report(error);
  }
}

function report(error: unknown): number {
  // Commander has already printed its own errors, and also ends --help this way.
  if (error instanceof CommanderError) {
    return error.exitCode === 0 ? ExitStatus.Fine : ExitStatus.Usage;
  }
  process.stderr.write(`scrampool: ${messageOf(error)}\n`);
  return error instanceof Error && USAGE_ERRORS.has(error.name)
    ? ExitStatus.Usage
    : ExitStatus.Failed;
}
