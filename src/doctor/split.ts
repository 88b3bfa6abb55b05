// Whether the hosts allow what `target: split` needs, and what keeps reads in order under the other targets.

import { messageOf } from '../base/errors.js';
import type { ResolvedDatabase } from '../config/model.js';
import { needsPositions } from '../hosts/host-set.js';
import {
  ANSWER_SETTINGS_SQL,
  differingSettings,
  WAL_FUNCTIONS,
  type HostSettings,
} from '../hosts/wal-queries.js';
import { withSession, type DoctorLogin, type Query } from './connect.js';
import { listNames, warning, type Finding } from './finding.js';
import type { ReachedHost } from './survey.js';

/** `doctor` sets these for itself, so it does not see the host's own values. */
const HIDDEN_SETTINGS: ReadonlySet<string> = new Set([
  'search_path',
  'default_transaction_isolation',
]);

interface HostFacts {
  readonly host: string;
  readonly standby: boolean;
  /** Why the host's WAL position cannot be read. */
  readonly refusal: string | undefined;
  readonly settings: HostSettings;
}

export async function examineSplit(
  server: string,
  entries: readonly ResolvedDatabase[],
  reached: readonly ReachedHost[],
  account: DoctorLogin,
): Promise<Finding[]> {
  const splits = entries.some(({ target }) => target === 'split');
  if (!splits && !entries.some(needsPositions)) return [];
  const hosts: HostFacts[] = [];
  for (const { route, survey } of reached) {
    const standby = survey?.standby === true;
    const facts = await withSession(route, account, (query) => askHost(query, standby));
    hosts.push({ host: route.endpoint.label, standby, ...facts });
  }
  const primary = hosts.find(({ standby }) => !standby);
  const standbys = hosts.filter(({ standby }) => standby);
  if (standbys.length === 0) {
    const message = 'no host is a standby, so under target: split every read runs on the primary';
    return splits ? [warning('split-unused', server, message, 'list a standby under hosts')] : [];
  }
  const findings: Finding[] = [];
  for (const { host, standby, refusal, settings } of hosts) {
    if (refusal !== undefined) {
      const effect = standby ? 'it gets no reads' : 'every read runs on the primary';
      const outcome = splits ? `under target: split ${effect}` : 'each session stays on one host';
      const message = `its WAL position cannot be read (${refusal}), so ${outcome}`;
      const fix = `let ${account.user} run PostgreSQL's WAL and txid functions, if the host has them`;
      findings.push(warning('wal-position', host, message, fix));
    }
    const names = splits && primary ? differingSettings(settings, primary.settings) : [];
    const visible = names.filter((name) => !HIDDEN_SETTINGS.has(name));
    if (!standby || visible.length === 0) continue;
    const message = `it differs from the primary in ${listNames(visible)}, so under target: split it gets no reads`;
    findings.push(warning('split-unused', host, message, "give it the primary's values"));
  }
  return findings;
}

async function askHost(
  query: Query,
  standby: boolean,
): Promise<Pick<HostFacts, 'refusal' | 'settings'>> {
  const rows = await query<[string, string]>({ text: ANSWER_SETTINGS_SQL, rowMode: 'array' });
  const settings = new Map(rows);
  const { called, privileged } = WAL_FUNCTIONS[standby ? 'standby' : 'primary'];
  try {
    await query(`SELECT ${called}`);
    const [denied] = await query<{ name: string }>(
      "SELECT name FROM unnest($1::text[]) AS name WHERE NOT has_function_privilege(name, 'EXECUTE')",
      [privileged],
    );
    return { settings, refusal: denied && `permission denied for function ${denied.name}` };
  } catch (failure) {
    return { settings, refusal: messageOf(failure) };
  }
}
