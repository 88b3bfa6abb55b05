import type { Command } from 'commander';
import { messageOf } from '../base/errors.js';
import { deriveKeys, formatKeys, keysMatch, parseVerifier, type Verifier } from '../scram/index.js';
import { UsageError } from './exit.js';
import { readPassword } from './read-password.js';

export function register(program: Command): void {
  program
    .command('keys')
    .description('read a password from a prompt or standard input, and print its scram_keys value')
    .requiredOption('--verifier <verifier>', "the role's verifier, as PostgreSQL holds it")
    .action(async (options: { verifier: string }) => {
      const verifier = readVerifier(options.verifier);
      const keys = await deriveKeys(await readPassword({ confirm: false }), verifier);
      if (!keysMatch(keys, verifier)) throw new Error('the password does not match the verifier');
      process.stdout.write(`${formatKeys(keys)}\n`);
    });
}

/** Commander's own error for a bad value would repeat it. */
function readVerifier(text: string): Verifier {
  try {
    return parseVerifier(text.trim());
  } catch (error) {
    throw new UsageError(`--verifier: ${messageOf(error)}. In a shell, put it in single quotes.`);
  }
}
