// SHOW STATS and its variants, all made from one list of measures.

import { add } from '../../observe/snapshot.js';
import type { StatsFigures, DatabaseStats } from '../averages.js';
import { type Field, type Table, type View, pairs, sortedBy, table } from './table.js';

interface Measure {
  readonly of: keyof StatsFigures;
  /** A time is averaged over these events, and all else over seconds. */
  readonly per?: keyof StatsFigures;
  /** The column in STATS_TOTALS and STATS_AVERAGES, and in STATS after its prefix. */
  readonly name: string;
  readonly totalName?: string;
  readonly averageName?: string;
}

const MEASURES: readonly Measure[] = [
  { of: 'assignments', name: 'server_assignment_count' },
  { of: 'transactions', name: 'xact_count' },
  { of: 'queries', name: 'query_count' },
  { of: 'bytesReceived', name: 'bytes_received', totalName: 'received', averageName: 'recv' },
  { of: 'bytesSent', name: 'bytes_sent', totalName: 'sent', averageName: 'sent' },
  { of: 'transactionMicros', per: 'transactions', name: 'xact_time' },
  { of: 'queryMicros', per: 'queries', name: 'query_time' },
  { of: 'waitMicros', per: 'assignments', name: 'wait_time' },
  { of: 'clientParses', name: 'client_parse_count' },
  { of: 'serverParses', name: 'server_parse_count' },
  { of: 'binds', name: 'bind_count' },
];

function total(name: string, { of }: Measure): Field<DatabaseStats> {
  return [name, 'numeric', (stats) => stats.total[of]];
}

function average(name: string, { of, per }: Measure): Field<DatabaseStats> {
  const read = ({ recent, seconds }: DatabaseStats): number => {
    const divisor = per ? recent[per] : seconds;
    return divisor > 0 ? recent[of] / divisor : 0;
  };
  return [name, 'numeric', read];
}

const DATABASE: Field<DatabaseStats> = ['database', 'text', ({ database }) => database];
const FIGURES = [
  ...MEASURES.map((each) => total(`total_${each.totalName ?? each.name}`, each)),
  ...MEASURES.map((each) => average(`avg_${each.averageName ?? each.name}`, each)),
];

const NAMES_IN_TOTALS: Readonly<Record<string, string>> = {
  total_received: 'total_client_bytes',
  total_sent: 'total_server_bytes',
  avg_recv: 'avg_client_bytes',
  avg_sent: 'avg_server_bytes',
};

async function byDatabase(view: View): Promise<DatabaseStats[]> {
  return sortedBy(await view.stats(), ({ database }) => database);
}

export const STATS_TABLES: Record<string, Table> = {
  stats: table('totals and averages for each database', byDatabase, [
    DATABASE,
    ...FIGURES,
    // The name before PgBouncer 1.8, without which Debian's exporter does not start.
    ['total_requests', 'numeric', (stats) => stats.total.queries],
  ]),
  stats_totals: table('the totals alone', byDatabase, [
    DATABASE,
    ...MEASURES.map((each) => total(each.name, each)),
  ]),
  stats_averages: table('the averages alone', byDatabase, [
    DATABASE,
    ...MEASURES.map((each) => average(each.name, each)),
  ]),
  totals: pairs('STATS over all databases', ['name', 'value', 'numeric'], async (view) => {
    const [first, ...rest] = await view.stats();
    const all = first && { ...rest.reduce(add, first), seconds: first.seconds };
    return Object.fromEntries(
      FIGURES.map(([name, , read]) => [NAMES_IN_TOTALS[name] ?? name, (all && read(all)) ?? 0]),
    );
  }),
};
