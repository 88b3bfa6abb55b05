import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseCommands } from '../../src/admin/command.js';
import { PgError } from '../../src/base/errors.js';
import { fuzz } from '../support/index.js';

describe('the console grammar', () => {
  test.each([
    ['show Pools;', { kind: 'show', name: 'pools' }],
    ['\n PAUSE \t', { kind: 'pause', database: undefined }],
    ['pause My-App.1', { kind: 'pause', database: 'My-App.1' }],
    ['KILL "a ""b""; c"', { kind: 'kill', database: 'a "b"; c' }],
    ['/* why */ resume app -- now', { kind: 'resume', database: 'app' }],
    ['KILL_CLIENT 42', { kind: 'kill_client', id: 42 }],
    ['cancel_client 7', { kind: 'cancel_client', id: 7 }],
    ['KILL_USER "Some One"', { kind: 'kill_user', role: 'Some One' }],
    ['BLOCK 000000000000fF', { kind: 'block', fingerprint: 255 }],
    ["UNBLOCK '00000000000010'", { kind: 'unblock', fingerprint: 16 }],
    ['SET users.Ann.max_clients TO 2', { key: 'users.Ann.max_clients', value: '2' }],
    ['SET databases."a b".pool.size=2', { key: 'databases.a b.pool.size', value: '2' }],
    ['INVALIDATE größe', { kind: 'invalidate', role: 'größe' }],
    ['SET Default_Pool_Size=5', { kind: 'set', key: 'default_pool_size', value: '5' }],
    ["set pool.check_query to 'select ''x'''", { key: 'pool.check_query', value: "select 'x'" }],
    ["SET server_reset_query = ''", { kind: 'set', value: '' }],
    ['SHUTDOWN', { kind: 'shutdown', mode: 'now' }],
    ['shutdown wait_for_clients', { kind: 'shutdown', mode: 'wait_for_clients' }],
    ['DEALLOCATE PREPARE all', { kind: 'deallocate', name: undefined }],
  ])('reads %j', (text, command) => {
    expect(parseCommands(text)).toMatchObject([command]);
  });

  test.each(['', ' ; ;', '-- ping'])('finds no command in %j', (text) => {
    expect(parseCommands(text)).toEqual([]);
  });

  test.each([
    ['SELECT 1', 'invalid command "SELECT"'],
    ['constructor', 'invalid command'],
    ['SUSPEND', 'no SUSPEND'],
    ['BEGIN', 'no transactions'],
    ['KILL ""', 'wrong use of KILL'],
    ['KILL a b', 'wrong use of KILL'],
    ['DISABLE', 'wrong use of DISABLE'],
    ['KILL_CLIENT 1e3', 'wrong use of KILL_CLIENT'],
    ['KILL_USER', 'wrong use of KILL_USER'],
    ['BLOCK 12ab', 'wrong use of BLOCK'],
    ['BLOCK 00000000000000', 'wrong use of BLOCK'],
    ['SET a b c = 1', 'wrong use of SET'],
    ['SHUTDOWN LATER', 'wrong use of SHUTDOWN'],
    ['SET a = 1 2', 'wrong use of SET'],
    ['PAUSE "app', 'unterminated'],
    ['PAUSE /* app', 'unterminated'],
    ['PAUSE; nonsense', 'invalid command'],
  ])('refuses %j', (text, message) => {
    expect(() => parseCommands(text)).toThrow(message);
  });

  test('any text gives commands or a refusal', () => {
    const pieces = [
      'SHOW',
      'SET',
      'KILL',
      'SHUTDOWN',
      'DEALLOCATE',
      'PREPARE',
      'TO',
      ...' ;="\'\n',
    ];
    const piece = fc.oneof(
      fc.constantFrom(...pieces, '--', '/*', '*/'),
      fc.string({ unit: 'binary', maxLength: 3 }),
    );
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 12 }), (parts) => {
        try {
          expect(parseCommands(parts.join('')).length).toBeLessThanOrEqual(parts.length * 2);
        } catch (error) {
          expect(error).toBeInstanceOf(PgError);
        }
      }),
      fuzz(2000),
    );
  });

  test('a quoted name stays one name, whatever it holds', () => {
    fc.assert(
      fc.property(fc.string({ minLength: 1 }), (database) => {
        const quoted = `"${database.replaceAll('"', '""')}"`;
        expect(parseCommands(`KILL ${quoted}`)).toEqual([{ kind: 'kill', database }]);
      }),
      fuzz(500),
    );
  });
});
