import { test } from 'vitest';
import { expectSoundAfterEveryFault, LONG } from './variant.js';

test('the ledger adds up after every fault, with TLS and two workers', LONG, () =>
  expectSoundAfterEveryFault({ tls: true, workers: 2 }),
);
