// The way back to the pool for a server that a client has used: at once, after a reset, or not at all.

import { setTimeout as sleep } from 'node:timers/promises';
import type { PoolHandle } from '../pools/handle.js';
import { TransactionStatus } from '../protocol/codes.js';
import type { ServerConnection } from '../server/connection.js';
import { connectionLost } from '../server/failure.js';
import { resetSession, runQuery } from '../server/internal-queries.js';

/** How many servers are tried for a client, while each dies before any of its requests is sent. */
export const MAX_ATTEMPTS = 5;

const MAX_RESET_MS = 60_000;
/**
 * A cancel request is lost if it comes before its statement has started. So it is repeated until the
 * backend has gone, or its link has stopped waiting for that.
 */
const CANCEL_PAUSE_MS = 50;
/** Most pipelines end by themselves in this time, which frees their slot sooner than cutting them off. */
const PIPELINE_GRACE_MS = 100;

/** The one way in which a server that a client has used goes back to its pool, or is closed. */
export function releaseServer(server: ServerConnection, handle: PoolHandle): void {
  server.setHolder(undefined);
  if (server.closed) return;
  if (server.atRest && !server.needsReset && !server.cancelling && !server.closeNeeded) {
    handle.release(server);
  } else if (server.closeNeeded || !server.replies.atRest || server.unsent > 0) {
    void abandon(server, handle);
  } else {
    if (!server.atRest) server.requireReset();
    void clean(server, handle);
  }
}

async function clean(server: ServerConnection, handle: PoolHandle): Promise<void> {
  server.setResetting(true);
  const timer = setTimeout(
    () => server.fail(connectionLost('its reset took too long')),
    MAX_RESET_MS,
  );
  try {
    while (server.cancelling) await server.cancelling;
    if (!server.atRest) await runQuery(server, 'ROLLBACK');
    if (server.needsReset) {
      await resetSession(server, handle.pool.settings.pool.reset_query);
      server.noteClean();
    }
    server.setResetting(false);
    if (server.closeNeeded || !server.atRest) server.close();
    else if (!server.closed) handle.release(server);
  } catch (error) {
    server.failReset(error);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Closing rolls back whatever is open, which a Sync would commit. The rest of a pipeline must not
 * outlast our cancel request: it would run without its BEGIN, its lock or its setting. What may not be
 * cancelled runs to its end, and keeps its slot until the backend has gone.
 */
async function abandon(server: ServerConnection, handle: PoolHandle): Promise<void> {
  const { replies } = server;
  const cancelWaitMs = handle.pool.settings.timeouts.cancel_wait;
  // A task of the departed client may end during the waits below, and release the server again.
  server.requireClose();
  if (!server.terminatedByUser && !replies.awaitsCopyData) {
    const grace = replies.outlastsError && sleep(PIPELINE_GRACE_MS);
    if (mayCommit(server) && !(await mayCancel(server, handle))) return server.close(Infinity);
    if (grace) await grace;
  }
  let running = !replies.empty && !server.closed;
  server.whenClosed(() => (running = false));
  if (replies.outlastsError) server.cutOff();
  else server.close();
  while (running) {
    await server.cancel(cancelWaitMs);
    await sleep(CANCEL_PAUSE_MS, undefined, { ref: false });
  }
}

/** Releases a server, after using it for the catalog's check if that is due. */
export function checkAndRelease(server: ServerConnection, handle: PoolHandle): void {
  const { catalog } = handle.pool;
  // A small catalog that has changed is read by the next transaction, so that a script of DDL is spared.
  const isDue = catalog.wantsCheck && (catalog.large || catalog.freshness !== 'unknown');
  if (!isDue || !server.atRest || server.closed) return releaseServer(server, handle);
  server.setHolder(undefined);
  const back = handle.checkCatalog(server).then(
    () => releaseServer(server, handle),
    // The loss of the server has been logged.
    () => {},
  );
  handle.noteCatalogCheck(server, back);
}

/**
 * Whether the proxy may cancel of its own accord. The answer holds only while the server is sent nothing more.
 *
 * A cancel request that finds a commit waiting for a synchronous standby ends the wait, and the commit
 * succeeds unreplicated. So does terminating the backend. A statement can reach that wait at any
 * moment, so a look at `wait_event` would prove nothing.
 */
export async function mayCancel(server: ServerConnection, handle: PoolHandle): Promise<boolean> {
  return !mayCommit(server) || !(await handle.mayHaveSynchronousStandbys(server));
}

/** Outside a block any statement may commit, `SELECT f()` too. */
function mayCommit({ replies, mayLeaveBlock }: ServerConnection): boolean {
  return !replies.empty && (replies.status === TransactionStatus.Idle || mayLeaveBlock);
}
