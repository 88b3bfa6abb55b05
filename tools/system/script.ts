import { messageOf } from '../../src/base/errors.js';

export type Defer = (cleanup: () => unknown) => void;

/** Runs a command-line tool, then its cleanups in reverse order, also after Ctrl-C. */
export async function runScript(
  main: (defer: Defer) => Promise<void>,
  statusWhenInterrupted = 130,
): Promise<never> {
  const cleanups: (() => unknown)[] = [];
  const interrupted = new Promise<void>((resolve) => {
    // Not `once`: Ctrl-C arrives twice, from the terminal and from npm.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve());
  });
  let status: number;
  try {
    status = await Promise.race([
      main((cleanup) => cleanups.push(cleanup)).then(() => 0),
      interrupted.then(() => statusWhenInterrupted),
    ]);
  } catch (error) {
    console.error(messageOf(error));
    status = 1;
  }
  for (const cleanup of cleanups.reverse()) await cleanup();
  process.exit(status);
}
