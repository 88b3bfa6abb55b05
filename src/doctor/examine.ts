// `scrampool doctor`: `examine` runs the checks of this machine, of each server and of the pools' sizes.

import { pino } from 'pino';
import { loadUserlist, Userlist } from '../auth/sources/userlist.js';
import { causeOf } from '../base/errors.js';
import type { Config, ResolvedDatabase } from '../config/model.js';
import { hostsIdOf, resolveEntries } from '../config/resolve.js';
import { HostDirectory } from '../hosts/directory.js';
import { examineCapacity, type HostLoad } from './capacity.js';
import { examineCertificates } from './certificates.js';
import { error, type Finding } from './finding.js';
import { examineConfiguration, examineDescriptors, examineSharedPort } from './local.js';
import { examineConsoleUsers } from './lookup.js';
import { ServerExamination } from './server.js';
import type { DoctorContext } from './survey.js';

const SERVERS_AT_ONCE = 4;

/** Everything that is wrong, the errors first. */
export async function examine(config: Config): Promise<Finding[]> {
  const entries = resolveEntries(config);
  const context: DoctorContext = {
    config,
    hosts: new HostDirectory(config, pino({ level: 'silent' })),
    userlist: config.auth.file === undefined ? new Userlist() : loadUserlist(config.auth.file),
    lookupUsers: [...new Set(entries.flatMap(({ auth_query }) => auth_query?.user ?? []))],
    severalServers: new Set(entries.map(hostsIdOf)).size > 1,
  };
  const findings = [
    ...examineConfiguration(config),
    ...examineSharedPort(config),
    ...examineCertificates(config),
  ];
  const loads: HostLoad[] = [];
  const groups = groupByServer(entries);
  const work = async (): Promise<void> => {
    for (const group of groups) {
      const examination = new ServerExamination(context, group);
      await examination.run().catch((failure: unknown) => {
        const subject = examination.name;
        findings.push(error('not-examined', subject, causeOf(failure), 'run doctor again'));
      });
      findings.push(...examination.findings);
      loads.push(...examination.loads);
    }
  };
  await Promise.all(Array.from({ length: SERVERS_AT_ONCE }, work));
  findings.push(...(await examineConsoleUsers(context)));
  context.hosts.close();

  const capacity = examineCapacity(config, loads);
  findings.push(...capacity.findings, ...examineDescriptors(config, capacity.connections));
  // Entries that differ only in their lookup find the same things, and "error" sorts first.
  const byText = new Map(findings.map((finding) => [JSON.stringify(finding), finding]));
  return [...byText.keys()].sort().map((text) => byText.get(text)!);
}

/** An iterator, which the parallel loops share. */
function groupByServer(entries: readonly ResolvedDatabase[]): Iterable<ResolvedDatabase[]> {
  const groups = new Map<string, ResolvedDatabase[]>();
  for (const entry of entries) {
    const key = JSON.stringify([entry.hosts, entry.tls, entry.auth_query]);
    if (groups.has(key)) groups.get(key)!.push(entry);
    else groups.set(key, [entry]);
  }
  return groups.values();
}
