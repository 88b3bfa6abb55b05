// The reply queue by itself, and beside a real backend. Letters are the protocol's message types.

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { PgError } from '../../src/base/errors.js';
import { MAX_OUTSTANDING, type ReplyHandler, ReplyQueue } from '../../src/session/replies.js';
import { fuzz, type Message, msg, postgres, Wire } from '../support/index.js';

const code = (letter: string) => letter.charCodeAt(0);
const FAILURE = new PgError('22012', 'division by zero');

/** A queue whose requests are known by their number in the order of sending. */
class Tracker {
  readonly queue = new ReplyQueue();
  /** By request: its replies, or `skipped`, or `lost`. */
  readonly outcomes: string[] = [];
  private readonly numbers = new Map<ReplyHandler | undefined, number>();

  send(letters: string) {
    for (const letter of letters) {
      const number = this.outcomes.push('') - 1;
      const handler: ReplyHandler = {
        internal: false,
        onError: (error) => ((this.outcomes[number] += 'E'), error),
        onSkipped: () => (this.outcomes[number] += 'skipped'),
        onLost: () => (this.outcomes[number] += 'lost'),
      };
      this.numbers.set(handler, number);
      this.queue.expect(code(letter), handler);
    }
    return this;
  }

  receive(letters: string, status = 'I', error = FAILURE) {
    for (const letter of letters) {
      if (letter === 'Z') Object.assign(this.queue, { status: code(status) });
      if (letter === 'E') this.queue.acceptError(error);
      else this.outcomes[this.numbers.get(this.queue.accept(code(letter)))!] += letter;
    }
    return this;
  }

  take(message: Message) {
    if (message.type !== 'E') return this.receive(message.type, message.status);
    const { C, M } = message.fields;
    return this.receive(
      'E',
      'I',
      new PgError(C!, M!, { fields: new Map(Object.entries(message.fields)) }),
    );
  }
}

const sent = (letters: string) => new Tracker().send(letters);

describe('beside PostgreSQL', async () => {
  const login = await postgres.createLogin();
  const wire = await Wire.connect(postgres, login);
  await wire.query('create table t (n int check (n > 0))');
  const COPY = 'copy t from stdin';
  const run = (sql: string) => [msg.parse(sql), msg.bind(), msg.execute()];

  const pieces = fc.oneof(
    fc.constantFrom(
      ...[
        'select 1',
        'select 1/0',
        'select 1; select 2',
        '',
        'begin',
        'commit',
        'copy t to stdout',
      ].map((sql) => [msg.query(sql)]),
      ...['select 1', 'select 1 / (random() * 0)::int', 'nonsense', '', 'begin', 'rollback'].map(
        run,
      ),
      [msg.parse('select generate_series(1, 3)'), msg.bind(), msg.execute('', 1)],
      [msg.describe('S')],
      [msg.describe('P')],
      [msg.close('S')],
      [msg.flush()],
      [msg.sync()],
      [msg.sync()],
      [msg.copyDone()],
    ),
    fc
      .tuple(
        fc.constantFrom([msg.query(COPY)], run(COPY)),
        fc.constantFrom('1\n', '-1\n', 'junk\n'),
        fc.constantFrom([], [msg.sync()], [msg.sync(), msg.flush(), msg.sync()]),
        fc.constantFrom(msg.copyDone(), msg.copyFail('no')),
      )
      // Like libpq, a client that sends a Sync ahead of its data sends another behind it.
      .map(([start, rows, early, end]) => [...start, ...early, msg.copyData(rows), end, ...early]),
  );

  test("any pipeline's replies fit, and the last request gets its own", async () => {
    await fc.assert(
      fc.asyncProperty(fc.array(pieces, { maxLength: 12 }), async (pipeline) => {
        const last = [msg.sync(), msg.query('rollback'), msg.query("select 'last'")];
        const messages = [...pipeline.flat(), ...last];
        const tracker = sent(messages.map((message) => message.toString('latin1', 0, 1)).join(''));
        wire.send(...messages);
        const replies = (await wire.readUntil('D')).messages;
        while (replies.at(-1)!.values[0] !== 'last')
          replies.push(...(await wire.readUntil('D')).messages);
        replies.push(...(await wire.readUntil()).messages);
        for (const reply of replies) if (reply.type !== 'N') tracker.take(reply);
        expect(tracker.outcomes.at(-1)).toBe('TDCZ');
        expect(tracker.queue.atRest).toBe(true);
      }),
      fuzz(300),
    );
  });
});

test('each reply goes to its request', () => {
  const { outcomes, queue } = sent('PDBEESQ').receive('1tT2DsDCZTDCZ');
  expect(outcomes).toEqual(['1', 'tT', '2', 'Ds', 'DC', 'Z', 'TDCZ']);
  expect(queue.atRest).toBe(true);
});

test('a batch that ends in Flush is answered, but not at rest', () => {
  const tracker = sent('PBEH').receive('12C');
  expect(tracker.queue).toMatchObject({ empty: true, atRest: false });
  expect(tracker.send('S').receive('Z').queue.atRest).toBe(true);
});

test('an error skips all up to the next Sync, a Query too', () => {
  const { outcomes } = sent('PBQESQ').receive('EZCZ');
  expect(outcomes).toEqual(['E', 'skipped', 'skipped', 'skipped', 'Z', 'CZ']);
});

test('what is sent after the error and before the Sync is skipped at once', () => {
  const tracker = sent('PH').receive('E').send('BQ');
  expect(tracker.outcomes).toEqual(['E', '', 'skipped', 'skipped']);
  expect(tracker.queue).toMatchObject({ skipping: true, empty: true, atRest: false });
  expect(tracker.send('S').receive('Z').queue).toMatchObject({ skipping: false, atRest: true });
});

test("a Query's error skips nothing", () => {
  expect(sent('QPS').receive('EZ1Z').outcomes).toEqual(['EZ', '1', 'Z']);
});

test('a Query ends an open batch only if its answer shows that no transaction is left', () => {
  expect(sent('PBEQ').receive('12CCZ', 'I').queue.atRest).toBe(true);
  expect(sent('PBEQ').receive('12CCZ', 'T').queue.atRest).toBe(false);
});

test('a transaction has failed for sure only at rest', () => {
  const tracker = sent('Q').receive('EZ', 'E');
  expect(tracker.queue.failed).toBe(true);
  expect(tracker.send('PBE').receive('12C').queue.failed).toBe(false);
});

test.each([
  ['Q', false],
  ['PBEPBES', false],
  ['QPS', false],
  ['QQ', true],
  ['PBESBE', true],
])('with %s outstanding, that a statement runs after an error is %s', (letters, expected) => {
  expect(sent(letters).queue.outlastsError).toBe(expected);
});

describe('COPY FROM', () => {
  test('waits for the client until its end has been sent', () => {
    const tracker = sent('Q').receive('G').send('d');
    expect(tracker.queue.awaitsCopyData).toBe(true);
    expect(tracker.send('c').queue.awaitsCopyData).toBe(false);
    expect(tracker.receive('CZ').queue.atRest).toBe(true);
  });

  test('ignores a Sync, so its batch needs another', () => {
    const tracker = sent('BES').receive('2G').send('dc').receive('C');
    expect(tracker.queue).toMatchObject({ empty: true, atRest: false });
    expect(tracker.send('S').receive('Z').queue.atRest).toBe(true);
  });

  test.each(['Z', 'ZZ'])('that fails may or may not have read its Sync: %s', (readies) => {
    const tracker = sent('BES').receive('2G').send('dcS').receive(`E${readies}`);
    expect(tracker.queue.onlyDoubtfulLeft).toBe(readies === 'Z');
    expect(tracker.send('Q').receive('CZ').outcomes.at(-1)).toBe('CZ');
    expect(tracker.queue.atRest).toBe(true);
  });

  test('swallows a request that comes in place of its data', () => {
    const error = new PgError('08P01', 'unexpected message', {
      fields: new Map([['R', 'CopyGetData']]),
    });
    const { outcomes, queue } = sent('Q').receive('G').send('Q').receive('EZ', 'I', error);
    expect(outcomes).toEqual(['GEZ', 'skipped']);
    expect(queue.atRest).toBe(true);
  });
});

test.each([
  ['', 'Z'],
  ['', 'E'],
  ['P', '2'],
  ['S', 'C'],
  ['Q', 's'],
  ['E', 'T'],
])('with "%s" outstanding, the reply %s is a protocol violation', (letters, reply) => {
  expect(() => sent(letters).receive(reply)).toThrow('nothing asked for');
});

test("a handler can replace or withhold its request's error", () => {
  const [queue, other] = [new ReplyQueue(), new PgError('57014', 'other')];
  queue.expect(code('Q'));
  queue.expect(code('Q'), { internal: false, onError: () => other });
  queue.expect(code('Q'), { internal: true, onError: () => undefined });
  const told = [1, 2, 3].map(() => [queue.acceptError(FAILURE), queue.accept(code('Z'))][0]);
  expect(told).toEqual([FAILURE, other, undefined]);
});

test('when the server is lost, only the unanswered requests are told', () => {
  const tracker = sent('PBES').receive('12');
  tracker.queue.abandon(FAILURE);
  expect(tracker.outcomes).toEqual(['1', '2', 'lost', 'lost']);
});

test('a queue that never empties keeps its order', () => {
  const tracker = sent('Q'.repeat(100));
  for (let round = 0; round < 3000; round++) tracker.send('Q').receive(round % 2 ? 'IZ' : 'CZ');
  expect(tracker.queue.length).toBe(100);
  expect(tracker.outcomes.join('')).toBe('CZIZ'.repeat(1500));
  expect(tracker.outcomes.slice(2998, 3001)).toEqual(['CZ', 'IZ', '']);
});

test('the queue is full at its bound', () => {
  const queue = new ReplyQueue();
  for (let count = 1; count < MAX_OUTSTANDING; count++) queue.expect(code('S'));
  expect(queue.full).toBe(false);
  queue.expect(code('S'));
  expect(queue.full).toBe(true);
});
