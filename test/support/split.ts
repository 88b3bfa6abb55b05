import type { Cluster } from '../../tools/postgres/cluster.js';
import { waitFor } from '../../tools/system/wait.js';
import type { RunningProxy } from './proxy.js';

/** Makes a host log every statement, so that its log says what ran there. */
export const LOGS_STATEMENTS = { log_statement: 'all' };

let lastTag = 0;

/** A comment by which a statement is found in the hosts' logs. */
export function newTag() {
  return `/* tag ${++lastTag} */`;
}

/** Those of the hosts that have run a statement with this tag. */
export async function hostsThatRan<Name extends string>(tag: string, hosts: Record<Name, Cluster>) {
  const found: Name[] = [];
  for (const [name, host] of Object.entries<Cluster>(hosts)) {
    // A later line shows that the log has been read up to now.
    const fence = newTag();
    await host.sql(`SELECT ${fence}`);
    await waitFor(() => host.log.includes(fence));
    if (host.log.includes(tag)) found.push(name as Name);
  }
  return found;
}

export function splitReads(proxy: RunningProxy, reason: string) {
  return proxy.metric('scrampool_split_reads_total', { reason });
}

/** Waits until a read of this client's runs on a standby. */
export function untilOnStandby(
  proxy: RunningProxy,
  client: { query(sql: string): Promise<unknown> },
) {
  return waitFor(async () => {
    const before = await splitReads(proxy, 'fresh');
    await client.query('SELECT 1');
    return (await splitReads(proxy, 'fresh')) > before;
  });
}
