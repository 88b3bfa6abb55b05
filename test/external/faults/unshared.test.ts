import { test } from 'vitest';
import { expectSoundAfterEveryFault, LONG } from './variant.js';

test('the ledger adds up after every fault, with two workers and no multiplexing', LONG, () =>
  expectSoundAfterEveryFault({ tls: false, workers: 2, multiplexing: false }),
);
