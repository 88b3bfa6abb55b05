import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { Channel, ProcessGoneError } from '../../src/cluster/channel.js';
import { defer, ROOT, tempDir } from '../support/index.js';

interface Calls {
  echo(value: unknown): unknown;
  hang(): Promise<void>;
  refuse(): void;
  unsendable(): unknown;
  add(value: number): number[];
}

async function startOtherEnd() {
  const script = tempDir().write(
    'other-end.mjs',
    `import { Channel } from '${pathToFileURL(join(ROOT, 'dist/cluster/channel.js')).href}';
     import { PgError } from '${pathToFileURL(join(ROOT, 'dist/base/errors.js')).href}';
     const added = [];
     new Channel(process, {
       echo: (value) => value,
       hang: () => new Promise(() => {}),
       refuse() { throw new PgError('53300', 'full', { hint: 'wait' }); },
       unsendable: () => () => {},
       add: (value) => (added.push(value), added),
     });
     process.send({ from: 'another library' });`,
  );
  const child = fork(script, { execArgv: [] });
  defer(() => child.kill('SIGKILL'));
  const channel = new Channel<Calls>(child, {});
  await once(child, 'message');
  return { child, channel };
}

test('values that JSON would change arrive as they were', async () => {
  const { channel } = await startOtherEnd();
  const value = [Buffer.from([0, 10, 255]), new Map([['C', '\n\u2028']]), undefined, Infinity];
  expect(await channel.call('echo', value)).toStrictEqual(value);
});

test('a backlog arrives whole, wherever the reads cut it', async () => {
  const { child, channel } = await startOtherEnd();
  const values = Array.from({ length: 5000 }, (_, index) => 'x'.repeat(index % 97));
  values.push('y'.repeat(1 << 20));
  child.kill('SIGSTOP');
  const answers = Promise.all(values.map((value) => channel.call('echo', value)));
  child.kill('SIGCONT');
  expect(await answers).toEqual(values);
});

test('calls and notifications run in the order made', async () => {
  const { channel } = await startOtherEnd();
  void channel.call('add', 1);
  channel.notify('add', 2);
  expect(await channel.call('add', 3)).toEqual([1, 2, 3]);
});

test('an error reaches the caller, with its SQLSTATE', async () => {
  const { channel } = await startOtherEnd();
  await expect(channel.call('refuse')).rejects.toMatchObject({ code: '53300', hint: 'wait' });
  await expect(channel.call('unsendable')).rejects.toThrow('could not be cloned');
});

test('a call fails when the other process dies', async () => {
  const { child, channel } = await startOtherEnd();
  const answer = channel.call('hang');
  child.kill('SIGKILL');
  await expect(answer).rejects.toThrow(ProcessGoneError);
});
