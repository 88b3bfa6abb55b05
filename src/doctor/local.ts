// The checks that need no server: the configuration, a shared port, and the limit on open files.

import { existsSync, readFileSync } from 'node:fs';
import { fileWarnings } from '../app/files.js';
import { workerCount } from '../app/sizing.js';
import { formatKey } from '../config/error.js';
import type { Config } from '../config/model.js';
import { warningsAbout } from '../config/warnings.js';
import { reusesPort } from '../net/shared-sockets.js';
import { error, warning, type Finding } from './finding.js';

/** Listeners, lookups, cancel requests, files and Node's own. */
const SPARE_DESCRIPTORS = 100;
const MIGRATION_FILE = '/proc/sys/net/ipv4/tcp_migrate_req';

export function examineConfiguration(config: Config): Finding[] {
  const ofKeys = [...warningsAbout(config)].map(({ key, message, fix, doubtful }) =>
    (doubtful ? warning : error)('configuration', formatKey(key), message, fix),
  );
  const ofLines = fileWarnings(config).map(({ file, line, message }) =>
    warning('configuration', `${file}:${line}`, message, 'change or remove the line'),
  );
  return [...ofKeys, ...ofLines];
}

export function examineSharedPort({ listen }: Config): Finding[] {
  if (!reusesPort(listen) || process.platform !== 'linux') return [];
  if (existsSync(MIGRATION_FILE) && readFileSync(MIGRATION_FILE, 'latin1').trim() === '1')
    return [];
  const message = 'a connection that is being made as the old process stops accepting may be reset';
  const fix = 'run `sysctl -w net.ipv4.tcp_migrate_req=1`, which needs Linux 5.14';
  return [warning('configuration', 'listen.reuse_port', message, fix)];
}

export function examineDescriptors(config: Config, servers: number): Finding[] {
  const { listen } = config;
  const report = process.report.getReport() as {
    userLimits?: { open_files?: { soft: number | 'unlimited' } };
  };
  const limit = report.userLimits?.open_files?.soft;
  const processes = workerCount(config);
  const sockets = listen.max_clients + Math.min(servers, listen.max_clients);
  const needed = Math.ceil(sockets / processes) + SPARE_DESCRIPTORS;
  if (typeof limit !== 'number' || needed <= limit) return [];
  return [
    warning(
      'file-descriptors',
      'listen.max_clients',
      `${listen.max_clients} clients and their servers need ${needed} descriptors in a process, but the limit here is ${limit}`,
      `raise the hard limit to ${needed} (LimitNOFILE= in systemd, --ulimit nofile= in Docker), or lower listen.max_clients`,
    ),
  ];
}
