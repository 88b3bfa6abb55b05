import { expect, test } from 'vitest';
import type { Link } from '../../src/net/link.js';
import { outbox } from '../../src/net/outbox.js';

function recorder() {
  const writes: { text: string; buffer: Buffer }[] = [];
  const write = (buffer: Buffer, start: number, end: number) =>
    writes.push({ text: buffer.toString('latin1', start, end), buffer });
  return { link: { write } as unknown as Link, writes };
}

test('adjacent ranges leave in one write, without a copy', () => {
  const { link, writes } = recorder();
  const bytes = Buffer.from('abcdef');
  outbox.send(link, bytes, 1, 3);
  outbox.send(link, bytes, 3, 5);
  outbox.flush();
  outbox.flush();
  expect(writes.map(({ text }) => text)).toEqual(['bcde']);
  expect(writes[0]!.buffer).toBe(bytes);
});

test('other ranges are gathered in order, and never for another link', () => {
  const [first, second] = [recorder(), recorder()];
  const bytes = Buffer.from('abcdef');
  outbox.send(first.link, bytes, 0, 2);
  outbox.send(first.link, Buffer.from('-'));
  outbox.send(first.link, bytes, 3, 4);
  outbox.send(second.link, bytes, 4, 6);
  outbox.flush();
  expect(first.writes.map(({ text }) => text)).toEqual(['ab-d']);
  expect(second.writes.map(({ text }) => text)).toEqual(['ef']);
});
