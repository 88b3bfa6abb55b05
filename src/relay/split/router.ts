/*
 * `target: split` in the relay. A client's transaction begins on a standby if all of its first batch may run
 * there: harmless reads, or a READ ONLY block. The pool then finds a standby that has every commit so far.
 *
 *   router.ts  decides where a transaction begins, and counts the reads
 *   visit.ts   a lease on a standby: tests each further message, and says when to leave for the primary
 *   block.ts   what a READ ONLY block has done, and whether it can still move
 *   batch.ts   keeps a batch and its replies, so that it can be run again
 */
import type { Catalog } from '../../catalog/catalog.js';
import { verdictOf, type StandbyObstacle } from '../../catalog/verdict.js';
import type { Diversion } from '../../pools/routes.js';
import { Frontend, HEADER_SIZE } from '../../protocol/codes.js';
import { sizeAt } from '../../protocol/framer.js';
import { terminatorOf } from '../../protocol/requests.js';
import { nameAt, scanText, STATELESS, type ScanResult } from '../../session/scan.js';
import type { SessionState } from '../../session/state.js';
import type { TransactionCommand } from '../../sql/findings.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';
import { batchEnd } from './batch.js';

/** Why a read runs on the primary. These are the values of a metric's label. */
export type PrimaryReason = StandbyObstacle | Diversion | 'transaction';

/** Whether the transaction that begins with this request is to ask for a standby. Counts it if not. */
export function wantsStandby(session: ClientSession, request: Request): boolean {
  const statements = statementsOfBatch(session, request);
  const [first] = statements ?? (request.runsStatement ? [request.found] : []);
  if (!first || !isRead(session, first)) return false;
  const reason = statements ? obstacleToBatch(session, statements) : 'statement';
  if (reason) session.handle.countRead(reason);
  return reason === undefined;
}

function isRead({ state }: ClientSession, { lead, writes, transaction }: ScanResult): boolean {
  if (transaction?.kind === 'begin') return isReadOnly(state, transaction);
  return lead === 'select' || (lead === 'planned' && !writes);
}

function obstacleToBatch(
  session: ClientSession,
  statements: readonly ScanResult[],
): PrimaryReason | undefined {
  const { catalog } = session.handle.pool;
  if (!session.mayUseStandby) return 'session_state';
  // An expired catalog is checked before anything is sent, and each message is then tested again.
  if (catalog.freshness === 'unknown') return 'catalog';
  const begin = statements[0]!.transaction;
  if (begin && session.blocksNeedPrimary) return 'transaction';
  const isolation = begin?.isolation ?? settingOf(session.state, 'default_transaction_isolation');
  if (isolation === 'serializable' || (begin && isolation === undefined)) return 'serializable';
  for (const scan of statements) {
    if (scan.transaction && !begin) return 'statement';
    const obstacle = lastKnownObstacle(catalog, scan, begin !== undefined);
    if (obstacle) return obstacle;
    if (!scan.mentions.every((mention) => catalog.knows(mention))) return 'catalog';
  }
  return undefined;
}

/** `Catalog.standbyObstacle`, by the latest map however old that is, and taking unknown calls for syntax. */
export function lastKnownObstacle(
  catalog: Catalog,
  scan: ScanResult,
  inBlock: boolean,
): StandbyObstacle | undefined {
  const obstacle = catalog.standbyObstacle(scan, inBlock);
  if (obstacle !== 'catalog' || !catalog.map || catalog.freshness === 'unknown') return obstacle;
  const verdict = verdictOf(scan, catalog.map);
  return inBlock ? verdict.obstacleInTransaction : verdict.obstacle;
}

export function isReadOnly(state: SessionState, begin: TransactionCommand): boolean {
  return begin.readOnly ?? settingOf(state, 'default_transaction_read_only') === 'on';
}

/** Undefined if the role may not read `pg_settings`. */
export function settingOf(state: SessionState, name: string): string | undefined {
  const { assigned, unassigned } = state.loginDefaults;
  return (
    state.reported.get(name) ??
    state.settings.get(name) ??
    assigned.get(name) ??
    unassigned.get(name)
  );
}

/** What the batch that begins with this request runs, in order. Undefined unless all of it is at hand. */
function statementsOfBatch(session: ClientSession, request: Request): ScanResult[] | undefined {
  const { buffer, start } = request;
  const end = batchEnd(buffer, start, session.client.input.available);
  if (end < 0) return undefined;
  if (request.type === Frontend.Query) return [request.found];
  const statements: ScanResult[] = [];
  let parsed: Map<string, ScanResult> | undefined;
  for (let at = start; at < end; at += sizeAt(buffer, at)) {
    const [type, body, next] = [buffer[at], at + HEADER_SIZE, at + sizeAt(buffer, at)];
    if (type === Frontend.Query || type === Frontend.FunctionCall) return undefined;
    if (type !== Frontend.Parse && type !== Frontend.Bind) continue;
    // A Parse begins with its name and its text, and a Bind with its portal and its statement.
    const firstEnd = terminatorOf(buffer, body, next);
    const secondEnd = firstEnd < 0 ? -1 : terminatorOf(buffer, firstEnd + 1, next);
    if (secondEnd < 0) return undefined;
    if (type === Frontend.Parse) {
      const scan =
        at === start ? request.found : scanText(session.dialect, buffer, firstEnd + 1, secondEnd);
      (parsed ??= new Map()).set(nameAt(buffer, body, firstEnd), scan);
    } else {
      const name = nameAt(buffer, firstEnd + 1, secondEnd);
      statements.push(parsed?.get(name) ?? scanOfStatement(session.state, name));
    }
  }
  return statements;
}

function scanOfStatement({ unnamed, statements }: SessionState, name: string): ScanResult {
  if (name === '') return unnamed?.inForce?.scan ?? STATELESS;
  const statement = statements.get(name);
  return statement && !statement.fromSql ? statement.source.scan : STATELESS;
}
