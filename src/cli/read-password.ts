import { createInterface } from 'node:readline';
import { UsageError } from './exit.js';

/** PostgreSQL's limit for a password message. */
const MAX_PASSWORD_BYTES = 65_535;

/** From a hidden prompt, or from standard input when that is not a terminal. */
export async function readPassword({ confirm }: { confirm: boolean }): Promise<Buffer> {
  const password = process.stdin.isTTY ? await prompt(confirm) : await readInput();
  if (password.length === 0) throw new UsageError('the password is empty');
  return password;
}

async function prompt(confirm: boolean): Promise<Buffer> {
  // With no output, readline edits the line in raw mode and echoes nothing.
  const terminal = createInterface({ input: process.stdin, terminal: true, historySize: 0 });
  const lines = terminal[Symbol.asyncIterator]();
  const ask = async (question: string): Promise<string> => {
    process.stderr.write(question);
    const line = await lines.next();
    process.stderr.write('\n');
    if (line.done) throw new UsageError('no password was entered');
    return line.value;
  };
  try {
    const password = await ask('Password: ');
    if (confirm && password !== (await ask('Again: '))) {
      throw new UsageError('the passwords differ');
    }
    return Buffer.from(password);
  } finally {
    terminal.close();
  }
}

async function readInput(): Promise<Buffer> {
  let input = '';
  for await (const chunk of process.stdin.setEncoding('latin1')) {
    input += chunk as string;
    if (input.length > MAX_PASSWORD_BYTES) {
      throw new UsageError(`the password is longer than ${MAX_PASSWORD_BYTES} bytes`);
    }
  }
  if (input.includes('\0')) {
    throw new UsageError('the password holds a zero byte; is the input UTF-16 instead of UTF-8?');
  }
  const line = input.replace(/^\xef\xbb\xbf/, '').replace(/\r?\n$/, '');
  if (/[\r\n]/.test(line)) throw new UsageError('expected one line with the password');
  return Buffer.from(line, 'latin1');
}
