// `scrampool top`. `printOnce` writes one screen or its data, and `watch` keeps a terminal up to date.

import { emitKeypressEvents, type Key } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../base/errors.js';
import { printableJson } from '../observe/format.js';
import type { ConsoleConnection } from './connect.js';
import { queriesSince, readTopData, type QueryRow } from './data.js';
import { line, renderScreen, type ScreenOptions } from './screen.js';

const REFRESH_MS = 1000;
const DEFAULT_SIZE = { columns: 80, rows: 24 };
const SINCE_START = 'since the proxy started';

/** The alternate screen, with the cursor hidden and long lines cut off. */
const ENTER_SCREEN = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE_SCREEN = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const [HOME, CLEAR_LINE, CLEAR_BELOW] = ['\x1b[H', '\x1b[2K', '\x1b[J'];

/** Whether the output can be redrawn. */
export function isTerminal(): boolean {
  return process.stdout.isTTY && process.env.TERM !== 'dumb';
}

export async function printOnce(connection: ConsoleConnection, asJson: boolean): Promise<void> {
  const data = await readTopData(connection);
  const options = { ...screenOptions(), rows: Infinity };
  const text = asJson
    ? printableJson(JSON.stringify(data, null, 2))
    : renderScreen(data, headingOf(connection), SINCE_START, options).join('\n');
  // The reader may be `head`, which leaves early.
  process.stdout.on('error', () => {}).write(`${text}\n`);
}

/** Ends the process at `q`, Ctrl-C or a signal. While the console is away, the last figures stay. */
export async function watch(connection: ConsoleConnection): Promise<never> {
  let data = await readTopData(connection);
  let heading = headingOf(connection);
  let problem: string | undefined;
  let baseline: { queries: readonly QueryRow[]; label: string } | undefined;

  const draw = (): void => {
    const options = screenOptions();
    const queries = baseline ? queriesSince(baseline.queries, data.queries) : data.queries;
    const warning = problem === undefined ? [] : [line(problem, options, 'red')];
    const screen = renderScreen(
      { ...data, queries },
      `${heading}   q: quit   r: restart the totals`,
      baseline?.label ?? SINCE_START,
      { ...options, rows: options.rows - warning.length },
    );
    const lines = [...warning, ...screen].map((each) => CLEAR_LINE + each);
    process.stdout.write(HOME + lines.join('\r\n') + CLEAR_BELOW);
  };

  const release = takeTerminal(draw, (key) => {
    if (key !== 'r') return;
    baseline = { queries: data.queries, label: `since ${timeOfDay()}` };
    draw();
  });
  for (;;) {
    draw();
    await sleep(REFRESH_MS);
    try {
      data = await readTopData(connection);
      heading = headingOf(connection);
      problem = undefined;
    } catch (error) {
      // Trying a password that has been changed again and again would throttle its role's logins.
      if (isRefusedLogin(error)) {
        release();
        throw error;
      }
      problem = messageOf(error);
    }
  }
}

/** Returns what gives the terminal back, which also happens at exit. */
function takeTerminal(onResize: () => void, onKey: (name?: string) => void): () => void {
  const { stdin, stdout } = process;
  stdout.on('resize', onResize).write(ENTER_SCREEN);
  const release = (): void => {
    process.off('exit', release);
    stdout.write(LEAVE_SCREEN);
    stdin.pause();
  };
  process.on('exit', release);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit());
  if (!stdin.isTTY) return release;
  emitKeypressEvents(stdin);
  stdin.setRawMode(true).resume();
  stdin.on('keypress', (_, { name, ctrl }: Key) => {
    if (name === 'q' || (ctrl && (name === 'c' || name === 'd'))) process.exit();
    onKey(name);
  });
  return release;
}

function screenOptions(): ScreenOptions {
  const { columns, rows } = process.stdout;
  return {
    columns: columns || DEFAULT_SIZE.columns,
    rows: rows || DEFAULT_SIZE.rows,
    color: isTerminal() && !process.env.NO_COLOR,
  };
}

function headingOf({ label }: ConsoleConnection): string {
  return `scrampool ${label}  ${timeOfDay()}`;
}

function timeOfDay(): string {
  return new Date().toTimeString().slice(0, 8);
}

function isRefusedLogin(error: unknown): boolean {
  return codeOf((error as Error).cause).startsWith('28');
}
