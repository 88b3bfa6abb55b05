// The differences that docs/reference/compatibility.md lists, each drawn as narrowly as it can be.

import { PG_MAJOR } from '../support/index.js';
import type { Request } from './requests.js';

export interface Situation {
  readonly hasStartupValues: boolean;
  /** It is in a transaction or a batch, or pinned. */
  readonly holdsServer: boolean;
  /** Another client may have notified since its transaction began. */
  readonly overtaken: boolean;
}

/** `set_config` returns the value that it has reset to, before any statement can put that right. */
function seesOwnReset(request: Request) {
  if (request[0] === 'bind') return request[2]?.includes(null) ?? false;
  const text = request[0] === 'query' ? request[1] : request[0] === 'parse' ? request[2] : '';
  return /NULL, false\)(?! IS NULL)/.test(text);
}

function usesStateBehindTransactionEnd([kind, text]: Request) {
  return kind === 'query' && /(COMMIT|ROLLBACK).*; (\/\* )?(EXECUTE|UNLISTEN)/.test(text);
}

/** PostgreSQL 10 ends a session whose Query has a savepoint command beside other statements. */
function isFatalToOldServer([kind, text]: Request) {
  return (
    PG_MAJOR < 11 &&
    kind === 'query' &&
    text.includes('; ') &&
    /SAVEPOINT|ROLLBACK TO|RELEASE/.test(text)
  );
}

/** Whether these round trips of one client could run into a listed difference. */
export function isListed(roundTrips: Request[][], situation: Situation) {
  const { hasStartupValues, holdsServer, overtaken } = situation;
  if (overtaken && /\bLISTEN/.test(JSON.stringify(roundTrips))) return true;
  return roundTrips.flat().some((request, position) => {
    if (isFatalToOldServer(request)) return true;
    const startsTransaction = position === 0 && !holdsServer && request[0] === 'query';
    if (startsTransaction) return false;
    return (hasStartupValues && seesOwnReset(request)) || usesStateBehindTransactionEnd(request);
  });
}

const FAILED_TRANSACTION = /^E .*"C25P02"/;
const STALE_STATEMENT = /^E .*"C0A000","Mcached plan/;

/** The direct replies, with the pooled ones in their place where they differ in a listed way. */
export function allowListed(direct: string[], pooled: string[]) {
  const allowed: string[] = [];
  let skipping = false;
  direct.forEach((line, at) => {
    if ((skipping &&= !line.startsWith('Z'))) return;
    const other = pooled[allowed.length] ?? '';
    const precedesStale = line.startsWith('t') && STALE_STATEMENT.test(direct[at + 1] ?? '');
    if (precedesStale && STALE_STATEMENT.test(other)) return;
    // The statement could not be prepared on that server, since its transaction had failed.
    const unprepared = FAILED_TRANSACTION.test(other) && other.includes('Rexec_parse_message');
    const failsToo = FAILED_TRANSACTION.test(line) || line.includes('Mbind message supplies');
    skipping = unprepared && line.startsWith('t') && direct[at + 1]?.startsWith('n') === true;
    const staleFirst = STALE_STATEMENT.test(other) && line.includes('Mbind message supplies');
    allowed.push(skipping || staleFirst || (unprepared && failsToo) ? other : line);
  });
  return allowed;
}

/** Notices `set_config($1, ...)` being run without a name, which pins even though it fails. */
export class UnknownNames {
  pinned = false;
  private readonly setters = new Set<string>();

  sent(requests: Request[]) {
    for (const request of requests) {
      if (request[0] === 'parse' && request[2].includes('set_config($1')) {
        this.setters.add(request[1]);
      }
      if (request[0] === 'bind') this.pinned ||= this.setters.has(request[1]) && !request[2]?.[0];
    }
  }
}
