import { readFileSync, truncateSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import {
  Logging,
  MAX_LINES_PER_MESSAGE,
  MAX_LINES_PER_SUBJECT,
  MAX_QUEUED_LOG_BYTES,
} from '../../src/observe/logger.js';
import { run, start, tempDir, waitFor } from '../support/index.js';

async function open(format = 'auto', isTTY = false) {
  const stream = Object.assign(new PassThrough({ encoding: 'utf8' }), { isTTY });
  let text = '';
  stream.on('data', (chunk) => (text += chunk));
  const logging = await Logging.open({ level: 'info', format }, stream);
  const written = () => logging.flush().then(() => waitFor(() => text));
  const lines = async () => parseLines(await written());
  return { logging, log: logging.log, written, lines };
}

const parseLines = (text: string) =>
  text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));

test.each([
  ['auto', false, true],
  ['auto', true, false],
  ['json', true, true],
  ['text', false, false],
])('format %s, on a terminal: %s, is JSON: %s', async (format, isTTY, isJson) => {
  const { log, written } = await open(format, isTTY);
  log.info({ user: 'a\nb\x1b[2J' }, 'hello');
  const text = await written();
  expect(text.startsWith('{"level":"info"')).toBe(isJson);
  expect(text.trimEnd().split('\n')).toHaveLength(1);
  expect(text).not.toContain('\x1b[2J');
});

test.each(['json', 'text'])('in %s, no name can end a line or steer a terminal', async (format) => {
  const { log, written } = await open(format);
  const user = 'a\u2028b\u2029c\x85d\x9b2J';
  log.warn({ user }, 'login failed');
  const text = await written();
  expect(text).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(text.slice(text.indexOf('{')))).toMatchObject({ user });
});

test('every message that was held back is named', async () => {
  const { log, lines } = await open();
  const messages = Array.from({ length: 2 * MAX_LINES_PER_SUBJECT }, (_, n) => `failure ${n}`);
  for (let n = 0; n <= MAX_LINES_PER_SUBJECT; n++) for (const each of messages) log.warn(each);
  expect((await lines()).flatMap(({ repeated }) => repeated ?? [])).toEqual(messages);
});

test('a repeating error is held back and counted, and another subject is not', async () => {
  const { log, lines, logging } = await open();
  for (let n = 0; n < 50; n++) log.child({ client: n, database: 'a' }).error('no server');
  log.error({ database: 'b' }, 'no server');
  for (let n = 0; n < 50; n++) log.info('logged in');
  const all = await lines();
  expect(all.filter(({ msg }) => msg === 'no server')).toHaveLength(MAX_LINES_PER_SUBJECT + 1);
  expect(all.filter(({ msg }) => msg === 'logged in')).toHaveLength(50);
  expect(all.at(-1)).toMatchObject({ repeated: 'no server', count: 50 - MAX_LINES_PER_SUBJECT });
  expect(logging.counts().suppressed).toBe(50 - MAX_LINES_PER_SUBJECT);
});

test('a flood of different subjects is held back too, and hides no other message', async () => {
  const { log, lines } = await open();
  for (let n = 0; n < 1000; n++) log.warn({ user: `u${n}` }, 'login failed');
  log.error('host is down');
  const messages = (await lines()).map(({ msg }) => msg);
  expect(messages.filter((msg) => msg === 'login failed')).toHaveLength(MAX_LINES_PER_MESSAGE);
  expect(messages).toContain('host is down');
});

test("an error is logged with its cause but without a server's other fields", async () => {
  const { log, written } = await open();
  const fields = new Map([['q', 'select secret']]);
  log.warn(
    { err: new PgError('28P01', 'refused', { operatorNote: 'the real cause', fields }) },
    'a',
  );
  log.warn({ err: Object.assign(new Error('failed'), { code: '42601', where: 'secret' }) }, 'b');
  expect(await written()).toContain('the real cause');
  expect(await written()).not.toContain('secret');
});

test('a new level reaches existing children', async () => {
  const { log, lines } = await open();
  const child = log.child({ client: 1 });
  log.level = 'debug';
  child.debug('detail');
  expect(await lines()).toMatchObject([{ client: 1, msg: 'detail' }]);
});

test("Node's warnings become lines of the log", async () => {
  const script = `
    import { reportCrashes } from '${new URL('../../dist/app/run.js', import.meta.url)}';
    import { Logging } from '${new URL('../../dist/observe/logger.js', import.meta.url)}';
    reportCrashes(await Logging.open({ level: 'info', format: 'json' }));
    process.emitWarning('old', 'DeprecationWarning');
    process.emitWarning(new TypeError('our bug'));`;
  const { stderr } = await run(process.execPath, ['--input-type=module', '-e', script]);
  expect(parseLines(stderr)).toMatchObject([
    { level: 'warn', reason: 'DeprecationWarning: old' },
    { level: 'error', msg: 'internal error', err: { message: 'our bug' } },
  ]);
});

const FLOOD = `
  import { Logging } from '${new URL('../../dist/observe/logger.js', import.meta.url)}';
  const logging = await Logging.open({ level: 'info', format: 'json' });
  process.stdin.on('data', () => {
    for (let n = 0; n < 20_000; n++) logging.log.info({ padding: 'x'.repeat(200) }, 'line');
    const queued = process.stderr.writableLength;
    console.log(JSON.stringify({ queued, dropped: logging.counts().dropped }));
  });`;

test('a reader that stalls, or goes away, costs lines and neither time nor memory', async () => {
  const program = start(process.execPath, ['--input-type=module', '-e', FLOOD]);
  const flood = async (round: number) => {
    program.child.stdin.write('\n');
    await program.until(() => parseLines(program.stdout)[round]);
    return parseLines(program.stdout)[round];
  };
  program.child.stderr.pause();
  const { queued, dropped } = await flood(0);
  expect(queued).toBeLessThan(MAX_QUEUED_LOG_BYTES + 1000);
  expect(dropped).toBeGreaterThan(10_000);

  program.child.stderr.resume();
  await program.until(() => program.stderr.includes(`"dropped":${dropped}`));

  program.child.stderr.destroy();
  await flood(1);
  expect((await flood(2)).dropped).toBeGreaterThanOrEqual(dropped + 20_000);
});

test('a log file that had no room is written to again once it has', async () => {
  const file = tempDir().write('log', '');
  const node = [process.execPath, '--input-type=module', '-e', FLOOD];
  const program = start('sh', ['-c', 'ulimit -f 8 && exec "$@" 2>>"$0"', file, ...node]);
  for (const round of [0, 1]) {
    truncateSync(file);
    program.child.stdin.write('\n');
    await program.until(() => parseLines(program.stdout)[round]);
    expect(readFileSync(file, 'utf8')).toContain('"msg":"line"');
  }
});
