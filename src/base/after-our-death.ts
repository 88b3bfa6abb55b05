import { spawn } from 'node:child_process';

/**
 * Has a shell run the script once this process is gone, even by SIGKILL: the shell waits on a pipe
 * that only we hold open. Returns the function that cancels the script. If no shell can be started, the
 * script never runs.
 */
export function afterOurDeath(script: string, ...args: string[]): () => void {
  try {
    const shell = spawn('/bin/sh', ['-c', `read -r _ && exit; ${script}`, 'sh', ...args], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    shell.on('error', () => {}).unref();
    shell.stdin.on('error', () => {});
    return () => void shell.stdin.end('\n');
  } catch {
    return () => {};
  }
}
