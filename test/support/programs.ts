import { BUNDLED_MAIN } from '../../tools/system/paths.js';
import { Program, type ProgramOptions } from '../../tools/system/program.js';
import { defer } from './cleanup.js';

/** Node 20 would parse every certificate in this file before it runs any code. */
export const QUICK_START = { NODE_EXTRA_CA_CERTS: undefined };

/** Starts a program in the background. */
export function start(command: string, args: readonly string[] = [], options?: ProgramOptions) {
  const program = new Program(command, args, options);
  defer(() => program.stop());
  return program;
}

/** Runs a program to its end, whatever its exit status. */
export function run(command: string, args: readonly string[] = [], options?: ProgramOptions) {
  return start(command, args, { input: '', ...options }).exited;
}

/** Runs the built command line to its end. */
export function scrampool(args: readonly string[], options?: ProgramOptions) {
  const env = { ...QUICK_START, ...options?.env };
  return run(process.execPath, [BUNDLED_MAIN, ...args], { ...options, env });
}
