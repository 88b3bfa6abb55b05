import { expect, test } from 'vitest';
import { PG_MAJOR, postgres, Wire } from '../support/index.js';
import { scan } from './scan.js';

const login = await postgres.createLogin();
const MODES = `select current_setting('transaction_isolation'),
  current_setting('transaction_read_only'), current_setting('transaction_deferrable')`;

test('the modes of a transaction are those that PostgreSQL takes', async () => {
  const wire = await Wire.connect(postgres, login);
  for (const head of ['BEGIN', 'begin work', 'start transaction', 'set local transaction']) {
    for (const modes of [
      'read only',
      'READ ONLY, read write',
      'isolation level repeatable read read only;',
      'isolation level serializable, read only, /* ! */ deferrable',
      'isolation level read uncommitted deferrable not deferrable',
      'isolation level serializable isolation level read committed',
    ]) {
      const text = `${head} ${modes}`;
      const { kind, isolation = 'read committed', readOnly, deferrable } = scan(text).transaction!;
      if (kind === 'set') await wire.query('begin');
      const { tags } = await wire.query(text);
      expect(tags[0] === 'SET').toBe(kind === 'set');
      expect((await wire.query(MODES)).rows, text).toEqual([
        [isolation, readOnly ? 'on' : 'off', deferrable ? 'on' : 'off'],
      ]);
      await wire.query('rollback');
    }
  }
});

test('each ending does to a transaction what its kind says', async () => {
  const wire = await Wire.connect(postgres, login);
  const endings = ['commit', 'END WORK', 'rollback transaction', '; abort;'];
  const savepoints = ['savepoint b', 'release a', 'release savepoint a', 'rollback work to "a"'];
  const chains = PG_MAJOR < 12 ? [] : ['commit and chain', 'rollback and no chain'];
  for (const text of [...endings, ...savepoints, ...chains]) {
    await wire.query('rollback; begin; savepoint a');
    const { kind, chain } = scan(text).transaction!;
    const { tags, status } = await wire.query(text);
    expect(kind === 'savepoint', text).toBe(savepoints.includes(text));
    if (kind !== 'savepoint') expect(tags, text).toEqual([kind.toUpperCase()]);
    expect(status, text).toBe(kind === 'savepoint' || chain ? 'T' : 'I');
  }
});

test('a mode that is not given is left out', () => {
  expect(scan('begin').transaction).toStrictEqual({ kind: 'begin' });
});

test.each([
  'begin; select 1',
  'select 1; commit',
  'begin read',
  'begin, read only',
  `begin ${'read only '.repeat(40)} read write`,
  'start',
  'explain commit',
  "commit prepared 'a'",
  "prepare transaction 'a'",
  "set transaction snapshot '1-1-1'",
  'set session characteristics as transaction read only',
  'do $$ begin commit; end $$',
])('%s is no lone transaction command', (text) => {
  expect(scan(text).transaction).toBeUndefined();
});
