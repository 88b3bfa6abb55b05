import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ConsoleProtocol, MAX_CONSOLE_STATEMENTS } from '../../src/admin/protocol.js';
import type { Column } from '../../src/admin/result.js';
import {
  Inbox,
  type Message,
  Replies,
  Wire,
  frame,
  fuzz,
  int16,
  msg,
  postgres,
} from '../support/index.js';

const COLUMNS: Column[] = [
  { name: 'a', type: 'text' },
  { name: 'b', type: 'int4' },
  { name: 'c', type: 'int8' },
  { name: 'd', type: 'numeric' },
];
const ROWS = [
  ['é', 0, 0, 0],
  ['', -1, 2 ** 40, 10_000],
  [null, 2 ** 31 - 1, -5, 9_007_199_254_740_991],
  ['x', null, null, -1_200_000_000],
];
const TYPES = COLUMNS.map(({ name, type }) => `${name}::${type}`);
const VALUES = ROWS.map((row) => `(${row.map((it) => (it === null ? 'null' : `'${it}'`))})`);
const SAME_ROWS = `select ${TYPES} from (values ${VALUES}) as t (a, b, c, d)`;

function open() {
  const inbox = new Inbox();
  const executed: string[] = [];
  const conversation = new ConsoleProtocol(
    {
      describe: ({ kind }) => (kind === 'show' ? COLUMNS : undefined),
      async execute({ kind }) {
        executed.push(kind);
        return { rows: kind === 'show' ? ROWS : [], warnings: [] };
      },
    },
    async (bytes) => inbox.push(bytes),
  );
  const exchange = async (...messages: Buffer[]) => {
    for (const bytes of messages) await conversation.receive(bytes[0]!, bytes.subarray(5));
    const replies: Message[] = [];
    for (let reply; (reply = inbox.takeMessage());) replies.push(reply);
    return new Replies(replies);
  };
  return { exchange, executed };
}

const bindWith = (...formats: number[]) =>
  frame('B', '', '', int16(0), int16(0), int16(formats.length), ...formats.map(int16));

/** Only command tags and the wording of errors may differ. */
const essence = ({ messages }: Replies) =>
  messages.map(({ type, body, fields }) => {
    if (type === 'C') return type;
    return type === 'E' ? fields.C : type + body.toString('hex');
  });

const { parse, bind, describe, execute, close, query } = msg;

test.each<[string, (sql: string) => Buffer[]]>([
  ['text results', (sql) => [parse(sql), describe('S'), bind(), describe('P'), execute()]],
  ['binary results', (sql) => [parse(sql), bindWith(1), describe('P'), execute()]],
  ['mixed results', (sql) => [parse(sql), bindWith(1, 0, 0, 1), describe('P'), execute()]],
  ['too few formats', (sql) => [parse(sql), bindWith(1, 0), execute()]],
  ['a row limit', (sql) => [parse(sql), bind(), execute('', 3), execute('', 3), execute()]],
  ['an empty query', () => [parse(''), bind(), describe('P'), execute()]],
  ['a duplicate name', (sql) => [parse(sql, 's'), parse(sql, 's'), bind('s')]],
  ['a closed statement', (sql) => [parse(sql, 's'), close('S', 's'), bind('s'), query(sql)]],
  ['a duplicate portal', (sql) => [parse(sql), bind('', [], 'p'), bind('', [], 'p')]],
  ['an unknown portal', () => [execute('p')]],
  ['a stray parameter', (sql) => [parse(sql), bind('', ['1'])]],
  ['two commands', (sql) => [parse(`${sql};${sql}`)]],
  ['a truncated message', () => [frame('B', '')]],
])('answers as PostgreSQL does: %s', async (_, script) => {
  const server = await Wire.connect(postgres, postgres.superuser);
  const expected = await server.exchange(...script(SAME_ROWS), msg.sync());
  const actual = await open().exchange(...script('SHOW x'), msg.sync());
  expect(essence(actual)).toEqual(essence(expected));
});

test('a command runs when it is executed, and once', async () => {
  const { exchange, executed } = open();
  await exchange(parse('RELOAD'), describe('S'), bind(), describe('P'));
  expect(executed).toEqual([]);
  await exchange(execute(), execute(), msg.sync(), query('PAUSE; nonsense'));
  expect(executed).toEqual(['reload']);
});

test('prepared statements are bounded, and DEALLOCATE makes room', async () => {
  const { exchange } = open();
  await exchange(...Array.from({ length: MAX_CONSOLE_STATEMENTS }, (_, n) => parse('', `s${n}`)));
  expect((await exchange(parse('', 'more'), msg.sync())).error?.C).toBe('54000');
  expect((await exchange(query('DEALLOCATE s0'), parse('', 'more'))).types).toBe('CZ1');
});

test('after any messages, however damaged, Sync makes it ready again', async () => {
  const valid = fc.constantFrom(
    ...[parse('SHOW x'), parse('PAUSE', 's', [25]), bind(), bind('s', ['v'], 'p'), bindWith(1)],
    ...[describe('S'), describe('P', 'p'), execute(), execute('p', 1), close('P'), msg.sync()],
    ...[query('SHOW x; RELOAD'), msg.flush(), frame('F')],
  );
  const damaged = fc.tuple(valid, fc.nat(40), fc.uint8Array({ maxLength: 6 }));
  const message = fc.oneof(
    valid,
    damaged.map(([bytes, at, noise]) => Buffer.concat([bytes.subarray(0, 5 + at), noise])),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(message, { maxLength: 10 }), async (messages) => {
      const { exchange } = open();
      const replies = await exchange(...messages, msg.sync());
      expect(replies.ofType('E').map(({ fields }) => fields.C)).not.toContain('XX000');
      expect((await exchange(query('SHOW x'))).types).toBe('TDDDDCZ');
    }),
    fuzz(500),
  );
});
