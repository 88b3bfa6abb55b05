// Reads what one process's clients are doing, for SHOW ACTIVITY, SHOW APPLICATIONS and the log.
// There may be very many clients, so each list is made in turns.

import { toText } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { turns } from '../base/turns.js';
import type { ClientActivity } from '../activity/client-activity.js';
import type { ApplicationEntry, Applications } from '../activity/applications.js';
import type { Client } from '../clients/client.js';
import type { ClientRegistry } from '../clients/registry.js';
import type { Config } from '../config/model.js';
import {
  OVERDUE_KINDS,
  withOneWaitPerPool,
  type ActivityEntry,
  type OverdueEntry,
  type OverdueKind,
} from '../observe/activity.js';

export async function listActivity(registry: ClientRegistry): Promise<ActivityEntry[]> {
  const entries: ActivityEntry[] = [];
  await eachActive(registry, (client, activity) => entries.push(entryOf(client, activity)));
  return entries;
}

export async function listOverdue(
  registry: ClientRegistry,
  { log }: Config,
): Promise<OverdueEntry[]> {
  const entries: OverdueEntry[] = [];
  const instant = now();
  const isOverdue = (kind: OverdueKind, since: number): boolean =>
    log[kind] > 0 && instant - since >= log[kind];
  await eachActive(registry, (client, activity) => {
    const overdue = (kind: OverdueKind, since: number): OverdueEntry => {
      return { ...entryOf(client, activity), kind, since, lastedMs: instant - since };
    };
    const kind = OVERDUE_KINDS[activity.state];
    if (kind && isOverdue(kind, activity.since)) entries.push(overdue(kind, activity.since));
    for (const [pinReason, since] of client.pins) {
      if (!isOverdue('long_pin', since)) continue;
      const fingerprint = activity.pinnedBy?.get(pinReason)?.fingerprint;
      entries.push({ ...overdue('long_pin', since), pinReason, fingerprint });
    }
  });
  return withOneWaitPerPool(entries);
}

/** Has a further entry for each state that is still going on, so that a forgotten transaction shows. */
export async function listApplications(
  registry: ClientRegistry,
  applications: Applications,
): Promise<ApplicationEntry[]> {
  const entries = applications.list();
  const instant = now();
  await eachActive(registry, (_, { state, since, application }) => {
    const ms = Math.max(instant - since, 0);
    entries.push({
      name: toText(application.name),
      clients: 0,
      queries: 0,
      runningMs: state === 'running' ? ms : 0,
      idleMs: state === 'idle in transaction' || state === 'pinned' ? ms : 0,
      waitingMs: state === 'waiting' ? ms : 0,
    });
  });
  return entries;
}

/** Under `force_user`, a client's pool is not that of its own role. */
export function poolUserOf(client: Client): string {
  return client.asBackend?.role.name ?? client.user;
}

function eachActive(
  registry: ClientRegistry,
  visit: (client: Client, activity: ClientActivity) => void,
): Promise<void> {
  return turns.each(
    [...registry].filter(({ state }) => state !== 'idle'),
    (client) => {
      const { activity } = client;
      if (activity) visit(client, activity);
    },
  );
}

function entryOf(client: Client, activity: ClientActivity): ActivityEntry {
  const { state, since, transactionSince, host, processId, query } = activity;
  const instant = now();
  return {
    id: client.id,
    user: client.user,
    poolUser: poolUserOf(client),
    database: client.database,
    applicationName: toText(client.applicationName),
    address: client.addresses.address,
    state,
    stateMs: instant - since,
    transactionMs: transactionSince === 0 ? undefined : instant - transactionSince,
    hasPins: client.pins.size > 0,
    host,
    processId,
    fingerprint: query?.fingerprint,
    query: query?.text,
  };
}
