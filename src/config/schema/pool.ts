import { z } from 'zod';
import {
  choice,
  count,
  duration,
  flag,
  flagOrQueued,
  listOf,
  overridesOf,
  sql,
  text,
} from './values.js';

export const poolShape = {
  mode: choice('session', 'transaction', 'statement')
    .prefault('transaction')
    .describe('How long a client keeps a server connection.'),
  size: count.prefault(20).describe('Server connections for one database and role. 0: no limit.'),
  min_size: count.prefault(0).describe('Server connections kept open while the pool is idle.'),
  reserve_size: count
    .prefault(0)
    .describe('Extra server connections for clients that have waited `reserve_after`.'),
  reserve_after: duration.prefault('5s').describe('The wait after which the reserve opens.'),
  wait_timeout: duration
    .prefault('120s')
    .describe('The longest wait for a server connection. 0: no limit.'),
  wait_notify: duration
    .prefault('5s')
    .describe('The wait after which a client gets a notice that it is queued. 0: never.'),
  session_state: choice('preserve', 'reject', 'reset')
    .prefault('preserve')
    .describe(
      '`preserve` moves session state or pins its client; `reject` refuses to pin; `reset` also cleans up at every change of client.',
    ),
  stateful_functions: listOf(text)
    .prefault([])
    .describe(
      'Functions that keep state which scrampool cannot see, as `name` or `schema.name`. A call pins its client.',
    ),
  max_prepared_statements: count
    .prefault(500)
    .describe('Prepared statements kept on each server connection. 0: no limit.'),
  multiplexing: flagOrQueued
    .prefault('queued')
    .describe(
      'Which harmless reads share a server connection: those that found none idle, all (`true`) or none.',
    ),
  multiplexing_cancel_after: duration
    .prefault('1s')
    .describe('After this, a slow read is restarted if reads behind it cannot leave. 0: never.'),
  connect_query: sql.prefault('').describe('Runs once on each new server connection.'),
  connect_query_required: flag
    .prefault(true)
    .describe('`false` logs an error of `connect_query`, and uses the connection all the same.'),
  fast_close: flag
    .prefault(false)
    .describe(
      'After RECONNECT or a move, a client that holds an old server connection is closed between transactions.',
    ),
  reset_query: sql
    .prefault('')
    .describe("Runs after scrampool's own reset of a server connection, statement by statement."),
  check_query: sql
    .prefault('')
    .describe('Tests a server connection that has been idle for `check_delay`. Empty: no test.'),
  check_delay: duration
    .prefault('30s')
    .describe('The idle time after which `check_query` runs before a connection is used.'),
};

export const timeoutsShape = {
  server_connect: duration
    .prefault('15s')
    .describe('Time to connect and log in to a host. 0: no limit.'),
  server_login_retry: duration
    .prefault('1s')
    .describe(
      'The longest pause between failed logins to a host; it doubles from 50 ms up to this.',
    ),
  server_idle: duration
    .prefault('10m')
    .describe('Closes a server connection that has been unused this long. 0: never.'),
  server_lifetime: duration
    .prefault('1h')
    .describe('Closes a server connection of this age once it is free. 0: never.'),
  client_idle: duration
    .prefault(0)
    .describe('Closes a client that has been idle this long outside a transaction. 0: never.'),
  client_idle_with_server: flag
    .prefault(true)
    .describe(
      '`client_idle` also closes a pinned or session-mode client that holds a server connection.',
    ),
  query: duration.prefault(0).describe('The longest a query may run. 0: no limit.'),
  query_limits_wait: flag
    .prefault(false)
    .describe(
      '`query` also limits the wait for a server connection, if it is below `pool.wait_timeout`.',
    ),
  transaction: duration.prefault(0).describe('The longest a transaction may last. 0: no limit.'),
  idle_in_transaction: duration
    .prefault(0)
    .describe('Closes a client that has been idle this long inside a transaction. 0: never.'),
  cancel_wait: duration
    .prefault('10s')
    .describe('Time to deliver a cancel request to the host. 0: no limit.'),
};

export const overrideShape = {
  pool: z.strictObject(overridesOf(poolShape)).optional().describe('Overrides keys of `pool`.'),
  timeouts: z
    .strictObject(overridesOf(timeoutsShape))
    .optional()
    .describe('Overrides keys of `timeouts`, except `dns_ttl`.'),
};
