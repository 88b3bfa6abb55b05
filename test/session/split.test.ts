import { expect, test } from 'vitest';
import { splitStatements } from '../../src/sql/split.js';

test.each([
  ['', []],
  [' ;; -- none', []],
  ["DISCARD ALL; SET lock_timeout TO '5s';", ['DISCARD ALL;', " SET lock_timeout TO '5s';"]],
  [
    `SELECT ';', E'\\';', ";" /* ; */; SELECT 1`,
    [`SELECT ';', E'\\';', ";" /* ; */;`, ' SELECT 1'],
  ],
  ['DO $a$ BEGIN NULL; END $a$;END', ['DO $a$ BEGIN NULL; END $a$;', 'END']],
  ["SELECT U&'a';SELECT 1", ["SELECT U&'a';", 'SELECT 1']],
])('%j', (sql, statements) => {
  expect(splitStatements(sql)).toEqual(statements);
});
