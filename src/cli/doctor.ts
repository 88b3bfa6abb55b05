import type { Command } from 'commander';
import { ExitStatus } from './exit.js';

interface DoctorFlags {
  readonly config: string;
  readonly json?: boolean;
  readonly strict?: boolean;
}

export function register(program: Command): void {
  program
    .command('doctor')
    .description('connect, and report what would stop logins or pooling, each with its fix')
    .requiredOption('--config <file>', 'the configuration file')
    .option('--json', 'print one JSON object')
    .option('--strict', 'exit with status 1 on warnings too')
    .action(async (flags: DoctorFlags) => {
      const { loadChecked } = await import('../app/files.js');
      const { examine } = await import('./doctor/examine.js');
      const { formatFindings } = await import('./doctor/finding.js');
      const findings = await examine(loadChecked(flags.config));
      const ok = !findings.some(({ severity }) => flags.strict || severity === 'error');
      const report = flags.json
        ? JSON.stringify({ ok, findings }, null, 2)
        : formatFindings(findings);
      process.stdout.write(`${report}\n`);
      process.exitCode = ok ? ExitStatus.Fine : ExitStatus.Failed;
    });
}
