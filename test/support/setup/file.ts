import { afterAll, afterEach, beforeEach } from 'vitest';
import { closeScope, openScope, showLogs } from '../cleanup.js';

openScope();
afterAll(closeScope);

// Tests that overlap cannot tell whose a resource is, so theirs last as long as the file.
beforeEach(({ task }) => {
  if (!task.concurrent) openScope();
});

afterEach(async ({ task }) => {
  if (task.result?.state === 'fail') showLogs();
  if (!task.concurrent) await closeScope();
});
