import { test } from 'vitest';
import { expectSoundAfterEveryFault, LONG } from './variant.js';

test('the ledger adds up after every fault, with the defaults', LONG, () =>
  expectSoundAfterEveryFault({ tls: false, workers: 1 }),
);
