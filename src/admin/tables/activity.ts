// The tables that say who holds the pools, and with which statements.

import type { QueryEntry } from '../../activity/query-stats.js';
import { add, combine } from '../../observe/snapshot.js';
import { formatFingerprint } from '../../sql/fingerprint.js';
import { table, timestamp, yesNo, type Table } from './table.js';

const MAX_QUERY_ROWS = 1000;

export function fingerprintCell(fingerprint: number | undefined): string | undefined {
  return fingerprint === undefined ? undefined : formatFingerprint(fingerprint);
}

function seconds(ms: number | undefined): number | undefined {
  return ms === undefined ? undefined : Math.round(ms) / 1000;
}

function largestFirst<Entry>(entries: Entry[], size: (entry: Entry) => number): Entry[] {
  return entries.sort((a, b) => size(b) - size(a));
}

const activity = table(
  'each client that holds or awaits a server, longest first',
  async (view) => largestFirst(await view.list('activity'), ({ stateMs }) => stateMs),
  [
    ['id', 'int8', ({ id }) => id],
    ['user', 'text', ({ user }) => user],
    ['database', 'text', ({ database }) => database],
    ['application_name', 'text', ({ applicationName }) => applicationName],
    ['addr', 'text', ({ address }) => address],
    ['state', 'text', ({ state }) => state],
    ['state_seconds', 'float8', ({ stateMs }) => seconds(stateMs)],
    ['xact_seconds', 'float8', ({ transactionMs }) => seconds(transactionMs)],
    ['host', 'text', ({ host }) => host],
    ['remote_pid', 'int4', ({ processId }) => processId],
    ['fingerprint', 'text', ({ fingerprint }) => fingerprintCell(fingerprint)],
    ['query', 'text', ({ query }) => query],
  ],
);

function mergeQueries(a: QueryEntry, b: QueryEntry): QueryEntry {
  const { fingerprint } = a;
  const maxMs = Math.max(a.maxMs, b.maxMs);
  return { ...add(a, b), fingerprint, maxMs, sampled: a.sampled || b.sampled };
}

const queries = table(
  'the statements that have taken the most server time',
  async (view) => {
    const merged = combine(
      await view.list('queries'),
      ({ fingerprint, database, user }) => `${fingerprint}\0${database}\0${user}`,
      mergeQueries,
    );
    return largestFirst(merged, ({ totalMs }) => totalMs).slice(0, MAX_QUERY_ROWS);
  },
  [
    ['fingerprint', 'text', ({ fingerprint }) => formatFingerprint(fingerprint)],
    ['database', 'text', ({ database }) => database],
    ['user', 'text', ({ user }) => user],
    ['calls', 'int8', ({ calls }) => calls],
    ['total_time', 'int8', ({ totalMs }) => totalMs * 1000],
    ['max_time', 'int8', ({ maxMs }) => maxMs * 1000],
    ['wait_time', 'int8', ({ waitMs }) => waitMs * 1000],
    ['errors', 'int8', ({ errors }) => errors],
    ['sampled', 'text', ({ sampled }) => yesNo(sampled)],
    ['query', 'text', ({ query }) => query],
  ],
);

const applications = table(
  'the time of each application_name: running, holding a server idle, and waiting',
  async (view) => {
    const merged = combine(await view.list('applications'), ({ name }) => name, add);
    return largestFirst(merged, ({ runningMs, idleMs }) => runningMs + idleMs);
  },
  [
    ['application_name', 'text', ({ name }) => name],
    ['clients', 'int4', ({ clients }) => clients],
    ['queries', 'int8', ({ queries }) => queries],
    ['running_time', 'int8', ({ runningMs }) => runningMs * 1000],
    ['idle_time', 'int8', ({ idleMs }) => idleMs * 1000],
    ['wait_time', 'int8', ({ waitingMs }) => waitingMs * 1000],
  ],
);

const blocked = table(
  'the statements that BLOCK refuses',
  async (view) =>
    combine(
      await view.list('blocked'),
      ({ fingerprint }) => String(fingerprint),
      (a, b) => ({ ...a, refused: a.refused + b.refused }),
    ),
  [
    ['fingerprint', 'text', ({ fingerprint }) => formatFingerprint(fingerprint)],
    ['since', 'text', ({ since }) => timestamp(since)],
    ['refused', 'int8', ({ refused }) => refused],
    ['query', 'text', ({ query }) => query],
  ],
);

export const ACTIVITY_TABLES: Record<string, Table> = { activity, queries, applications, blocked };
