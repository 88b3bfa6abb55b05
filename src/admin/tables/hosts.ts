// The tables about other machines: hosts, their names and credentials, and the other instances.

import { combine, mergedHosts } from '../../observe/snapshot.js';
import { type Table, sortedBy, table, timestamp, wholeSeconds, yesNo } from './table.js';

const credentials = table(
  'cached credentials, never a secret',
  async (view) => {
    const merged = combine(
      await view.list('credentials'),
      ({ role, server }) => `${role}\0${server}`,
      (a, b) => ({ ...(a.ageMs < b.ageMs ? a : b), keyHeld: a.keyHeld || b.keyHeld }),
    );
    return sortedBy(merged, ({ role }) => role);
  },
  [
    ['role', 'text', ({ role }) => role],
    ['source', 'text', ({ source }) => source],
    ['age', 'int8', ({ ageMs }) => ageMs * 1000],
    ['valid_until', 'text', ({ validUntil }) => timestamp(validUntil)],
    ['key_held', 'int4', ({ keyHeld }) => Number(keyHeld)],
    ['server', 'text', ({ server }) => server],
  ],
);

const hosts = table(
  'the role and health of each host',
  async (view) => sortedBy(mergedHosts(await view.snapshot()), ({ host }) => host),
  [
    ['host', 'text', ({ host }) => host],
    ['role', 'text', ({ role }) => role],
    ['state', 'text', ({ up }) => (up === undefined ? 'unknown' : up ? 'up' : 'down')],
    ['lag', 'int8', ({ lagMs }) => lagMs && lagMs * 1000],
    ['conflict', 'text', ({ conflict }) => yesNo(conflict)],
    ['error', 'text', ({ error }) => error],
    ['reads', 'int8', ({ reads }) => reads],
    [
      'read_percent',
      'int4',
      ({ reads, allReads }) => (allReads > 0 ? Math.round((100 * reads) / allReads) : undefined),
    ],
  ],
);

const dnsHosts = table(
  'host names that have been resolved',
  async (view) => firstOfEach((await view.snapshot()).dns, ({ name }) => name),
  [
    ['hostname', 'text', ({ name }) => name],
    ['ttl', 'int8', ({ ttlMs }) => wholeSeconds(ttlMs)],
    ['addrs', 'text', ({ addresses }) => addresses.join()],
  ],
);

const peers = table(
  'the instances that cancel requests are passed to',
  async (view) => firstOfEach(await view.list('peers'), ({ host, port }) => `${host}:${port}`),
  [
    ['peer_id', 'int4', ({ id }) => id],
    ['host', 'text', ({ host }) => host],
    ['port', 'int4', ({ port }) => port],
  ],
);

function firstOfEach<Entry>(entries: readonly Entry[], key: (entry: Entry) => string): Entry[] {
  return sortedBy(
    combine(entries, key, (first) => first),
    key,
  );
}

export const HOST_TABLES: Record<string, Table> = {
  credentials,
  hosts,
  dns_hosts: dnsHosts,
  peers,
};
