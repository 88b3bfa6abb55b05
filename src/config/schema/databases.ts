import { z } from 'zod';
import { authQueryOverride, secretShape, serverTls } from './auth.js';
import { overrideShape } from './pool.js';
import {
  address,
  choice,
  count,
  duration,
  flag,
  host,
  listOf,
  name,
  port,
  text,
} from './values.js';

const serverShape = {
  host: host.optional().describe('A host name, an IP address or a socket directory.'),
  hosts: listOf(address).optional().describe('Several hosts, in place of `host`.'),
  port: port.optional().describe('The port of each host that names none. Default: 5432.'),
  tls: serverTls.optional().describe('TLS toward the host.'),
  load_balance_hosts: choice('round-robin', 'disable')
    .optional()
    .describe(
      'Whether new connections rotate over the suitable hosts or go to the first. Default: `round-robin`.',
    ),
  max_lag: duration
    .optional()
    .describe('A standby further behind than this is not used. Default: no limit.'),
  max_replay_wait: duration
    .optional()
    .describe('How long a read waits for a standby to catch up. Default: `10ms`.'),
  auth_query: authQueryOverride.optional().describe('Overrides keys of `auth.query`.'),
};

export const cluster = z.strictObject({
  ...serverShape,
  max_server_connections: count
    .prefault(0)
    .describe('Server connections per host, over all its databases and roles. 0: no limit.'),
});

const parameters = z.strictObject({
  application_name: text.optional().describe('For clients that give no name.'),
  client_encoding: text.optional().describe('Such as `LATIN1`.'),
  datestyle: text.optional().describe('Such as `ISO, DMY`.'),
  timezone: text.optional().describe('Such as `Europe/Rome`.'),
});

export const database = z.strictObject({
  cluster: text.optional().describe('An entry of `clusters`, in place of `host`.'),
  ...serverShape,
  dbname: name
    .optional()
    .describe(
      'The database on the host; `$1` is what the first `*` matched. Default: the name that the client asked for.',
    ),
  target: choice('primary', 'standby', 'prefer-standby', 'any', 'split')
    .optional()
    .describe('The kind of host to use. Default: `primary` with `hosts`, `any` with `host`.'),
  max_server_connections: count
    .prefault(0)
    .describe('Server connections over all roles. 0: no limit.'),
  max_clients: count.prefault(0).describe('Clients over all roles. 0: no limit.'),
  paused: flag.prefault(false).describe('A PAUSE that survives a restart.'),
  parameters: parameters
    .optional()
    .describe('Startup parameters for new clients that do not send their own.'),
  force_user: name
    .optional()
    .describe('Every client reaches the host as this role, whoever it logged in as.'),
  ...secretShape,
  ...overrideShape,
});

export const user = z.strictObject({
  max_server_connections: count
    .optional()
    .describe('Server connections over all databases. Default: no limit.'),
  max_clients: count.optional().describe('Clients over all databases. Default: no limit.'),
  ...secretShape,
  ...overrideShape,
});
