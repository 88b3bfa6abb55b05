import { type Command, InvalidArgumentError } from 'commander';
import {
  DEFAULT_ITERATIONS,
  formatVerifier,
  makeVerifier,
  MAX_ITERATIONS,
  MIN_ITERATIONS,
} from '../scram/index.js';
import { readPassword } from './read-password.js';
import { roleName } from './role-name.js';

export function register(program: Command): void {
  program
    .command('hash')
    .description('read a password from a prompt or standard input, and print its verifier')
    .option('--iterations <n>', 'PBKDF2 iterations', iterationCount, DEFAULT_ITERATIONS)
    .option('--role <name>', 'print an ALTER ROLE statement and a userlist line', roleName)
    .action(async ({ iterations, role }: { iterations: number; role?: string }) => {
      const password = await readPassword({ confirm: true });
      const verifier = formatVerifier(await makeVerifier(password, { iterations }));
      if (role === undefined) {
        process.stdout.write(`${verifier}\n`);
      } else {
        // SQL and the userlist quote a name in the same way.
        const name = `"${role.replaceAll('"', '""')}"`;
        process.stdout.write(`ALTER ROLE ${name} PASSWORD '${verifier}';\n${name} "${verifier}"\n`);
      }
    });
}

function iterationCount(value: string): number {
  const count = /^\d+$/.test(value) ? Number(value) : NaN;
  if (count >= MIN_ITERATIONS && count <= MAX_ITERATIONS) return count;
  throw new InvalidArgumentError(`Expected a number from ${MIN_ITERATIONS} to ${MAX_ITERATIONS}.`);
}
