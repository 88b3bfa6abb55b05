// The answers of `precondition`, other than "go".

import { PgError } from '../base/errors.js';
import type { ServerConnection } from '../server/connection.js';

/** Statements of ours that must run first. If they fail, the client's message fails with their error. */
export type Task = () => Promise<void>;

export type Obstacle =
  /** Wait for the server's answers to the earlier requests. A task and a move imply this. */
  | 'drain'
  /** Take the transaction, which has run nothing but its BEGIN, to another server. */
  | 'move'
  /** The server has yet to get the client's settings. */
  | 'restore'
  | Task
  /** The message fails with this error, and the session goes on. */
  | PgError;

/** No obstacle if every earlier request has been answered. */
export function drained(server: ServerConnection): 'drain' | undefined {
  return server.replies.empty ? undefined : 'drain';
}

export const CANCELED = new PgError('57014', 'canceling statement due to user request');
