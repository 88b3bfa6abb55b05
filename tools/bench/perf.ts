/** Samples a running process with Linux's perf, which sees the kernel and Node as well as our code. */
import { rmSync } from 'node:fs';
import { outputOf } from '../system/program.js';

/** With these, V8 writes the names of compiled functions where perf looks for them, and no log. */
export const PERF_NODE_FLAGS = [
  '--perf-basic-prof',
  '--no-logfile-per-isolate',
  '--logfile=/dev/null',
];

/** Samples into `file` until the process exits. Returns the shares of CPU by binary and by function. */
export async function perfReport(pid: number, file: string): Promise<string> {
  rmSync(file, { force: true });
  // Virtual machines often have no hardware counters, and every machine has cpu-clock.
  await outputOf('perf', ['record', '-e', 'cpu-clock', '-p', String(pid), '-o', file]);
  const sharesBy = async (key: string): Promise<string> => {
    const options = ['--stdio', '--quiet', '--sort', key, '--percent-limit', '0.3'];
    return (await outputOf('perf', ['report', '-i', file, ...options])).trimEnd();
  };
  // perf pads each line, and ends it in empty columns.
  return `${await sharesBy('dso')}\n\n${await sharesBy('symbol')}`.replace(/( +-)* *$/gm, '');
}
