import type { Command } from 'commander';
import { ExitStatus } from './exit.js';
import { chooseSource, withSourceOptions, type SourceFlags } from './source.js';

interface DoctorFlags extends SourceFlags {
  readonly json?: boolean;
  readonly strict?: boolean;
}

export function register(program: Command): void {
  withSourceOptions(program.command('doctor'))
    .description('connect, and report what would stop logins or pooling, each with its fix')
    .option('--json', 'print one JSON object')
    .option('--strict', 'exit with status 1 on warnings too')
    .action(async (flags: DoctorFlags, command: Command) => {
      const { load } = await chooseSource(flags, command);
      const { examine } = await import('../doctor/examine.js');
      const { formatFindings } = await import('../doctor/finding.js');
      const findings = await examine(load());
      const ok = !findings.some(({ severity }) => flags.strict || severity === 'error');
      const report = flags.json
        ? JSON.stringify({ ok, findings }, null, 2)
        : formatFindings(findings);
      process.stdout.write(`${report}\n`);
      process.exitCode = ok ? ExitStatus.Fine : ExitStatus.Failed;
    });
}
