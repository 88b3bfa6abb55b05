// The tables with a row for each connection or pin.

import { fingerprintCell } from './activity.js';
import { type Table, microsecondPart, table, timestamp, wholeSeconds } from './table.js';

/** Stands where PgBouncer shows an address in memory: `link` on one side is `ptr` on the other. */
function pointer(type: string, worker: number, id: number | undefined): string {
  return id === undefined ? '' : `${type}${worker}.${id}`;
}

function connections(summary: string, kind: 'clients' | 'servers'): Table {
  const [type, linkedType] = kind === 'clients' ? ['C', 'S'] : ['S', 'C'];
  return table(summary, (view) => view.list(kind), [
    ['type', 'text', () => type],
    ['user', 'text', ({ user }) => user],
    ['database', 'text', ({ database }) => database],
    ['replication', 'text', ({ replication }) => replication],
    ['state', 'text', ({ state }) => state],
    ['addr', 'text', ({ addresses }) => addresses.address],
    ['port', 'int4', ({ addresses }) => addresses.port],
    ['local_addr', 'text', ({ addresses }) => addresses.localAddress],
    ['local_port', 'int4', ({ addresses }) => addresses.localPort],
    ['connect_time', 'text', ({ connectedAt }) => timestamp(connectedAt)],
    ['request_time', 'text', ({ requestedAt }) => timestamp(requestedAt)],
    ['wait', 'int4', ({ waitMs }) => wholeSeconds(waitMs)],
    ['wait_us', 'int4', ({ waitMs }) => microsecondPart(waitMs)],
    ['close_needed', 'int4', ({ closeNeeded }) => Number(closeNeeded)],
    ['ptr', 'text', ({ worker, id }) => pointer(type, worker, id)],
    ['link', 'text', ({ worker, linkedId }) => pointer(linkedType, worker, linkedId)],
    ['remote_pid', 'int4', ({ processId }) => processId ?? 0],
    ['tls', 'text', ({ addresses }) => addresses.tls ?? ''],
    ['application_name', 'text', ({ applicationName }) => applicationName],
    ['prepared_statements', 'int4', ({ preparedStatements }) => preparedStatements],
    ['id', 'int8', ({ id }) => id],
    ['worker', 'int4', ({ worker }) => worker],
  ]);
}

export const CONNECTION_TABLES: Record<string, Table> = {
  clients: connections('each client that has logged in', 'clients'),
  servers: connections('each connection that serves clients', 'servers'),
  pins: table('clients that keep their server, and why', (view) => view.list('pins'), [
    ['client_id', 'int8', ({ clientId }) => clientId],
    ['reason', 'text', ({ reason }) => reason],
    ['since', 'text', ({ since }) => timestamp(since)],
    ['user', 'text', ({ user }) => user],
    ['database', 'text', ({ database }) => database],
    ['application_name', 'text', ({ applicationName }) => applicationName],
    ['remote_pid', 'int4', ({ serverProcessId }) => serverProcessId],
    ['fingerprint', 'text', ({ fingerprint }) => fingerprintCell(fingerprint)],
    ['query', 'text', ({ query }) => query],
  ]),
};
