// The top level of the configuration file, as `configSchema`. The reference page and the JSON Schema
// are generated from it.

import { z } from 'zod';
import { auth, listenTls } from './auth.js';
import { cluster, database, user } from './databases.js';
import { poolShape, timeoutsShape } from './pool.js';
import * as value from './values.js';

export const LISTEN_PORT = 6432;
export const MAX_WORKERS = 64;
export const MAX_PEER_ID = 255;
/** The longest message that is held whole must fit. */
export const MIN_MEMORY_BUDGET = 32 << 20;
export const MAX_AUTO_MEMORY_BUDGET = 256 << 20;

const listen = z.strictObject({
  host: value
    .listOf(value.listenHost)
    .prefault('127.0.0.1')
    .describe('The addresses to listen on. `"*"`: all. `[]`: the unix socket only.'),
  port: value.port.prefault(LISTEN_PORT).describe('The TCP port, which also names the socket.'),
  max_clients: value.count.prefault(10_000).describe('Client connections in all. 0: no limit.'),
  login_timeout: value.duration
    .prefault('60s')
    .describe('Time for a client to log in. 0: no limit.'),
  backlog: value
    .integer(1, 2 ** 31 - 1)
    .prefault(4096)
    .describe('Connections that the kernel queues before they are accepted.'),
  reuse_port: value.flag
    .prefault(false)
    .describe(
      'Lets a new process listen beside this one, on the HTTP port too, for an upgrade. Needs Node 22.12, and not macOS.',
    ),
  unix_socket_dir: value.path.optional().describe('Also listens on a unix socket in here.'),
  unix_socket_mode: value.fileMode.prefault('0777').describe("The unix socket's permissions."),
  tcp_keepalive: value.duration
    .prefault('60s')
    .describe(
      'Idle time before keepalive probes, toward clients and hosts, in whole seconds up to 32,767. 0: off.',
    ),
  application_name_add_host: value.flag
    .prefault(false)
    .describe("Appends the client's address and port to its `application_name`."),
  ignore_startup_parameters: value
    .listOf(value.text)
    .prefault([])
    .describe('Startup parameters that are dropped. `options` drops all that is sent in it.'),
  tls: listenTls.optional().describe('TLS toward clients.'),
  proxy_protocol: z
    .strictObject({
      trusted: value.listOf(value.network).describe('The balancers whose header is believed.'),
    })
    .optional()
    .describe('PROXY protocol, versions 1 and 2.'),
});

const peerAddress = value.address
  .transform(({ host, port }) => ({ host, port: port ?? LISTEN_PORT }))
  .meta({ ...value.address.meta() });

const peers = z.strictObject({
  id: value.integer(1, MAX_PEER_ID).optional().describe("This instance's key in `members`."),
  members: z
    .record(z.string(), peerAddress)
    .optional()
    .describe(`Each instance's address by its id, from 1 to ${MAX_PEER_ID}.`),
  dns: peerAddress.optional().describe('A name that resolves to every instance.'),
});

const admin = z.strictObject({
  users: value.listOf(value.name).prefault([]).describe('May run every console command.'),
  stats_users: value.listOf(value.name).prefault([]).describe('May run SHOW.'),
  auth_database: value.name
    .optional()
    .describe(
      'The database whose cluster vouches for console users who are not in `auth.file`. Needed with several clusters or lookups.',
    ),
});

const http = z.strictObject({
  host: value.listenHost.prefault('127.0.0.1').describe('The address to listen on. `"*"`: all.'),
  port: value.port.prefault(9930).describe('The TCP port.'),
  pool_labels: value.flag
    .prefault(true)
    .describe('`false` sums the metrics over databases and users.'),
});

const shutdown = z.strictObject({
  delay: value.duration
    .prefault(0)
    .describe('How long clients are still accepted after `/readyz` turns 503.'),
  timeout: value.duration
    .prefault('30s')
    .describe('How long a drain waits for transactions and, after INT, for sessions. 0: no limit.'),
});

const log = z.strictObject({
  level: value
    .choice('trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent')
    .prefault('info')
    .describe('The least severe level that is written.'),
  format: value
    .choice('auto', 'json', 'text')
    .prefault('auto')
    .describe('`auto`: JSON lines, or readable text on a terminal.'),
  long_wait: value.duration
    .prefault('5s')
    .describe('Logs a wait for a server connection this long, with what holds the pool. 0: never.'),
  long_query: value.duration
    .prefault('1m')
    .describe('Logs a statement that has run this long. 0: never.'),
  long_idle_transaction: value.duration
    .prefault('1m')
    .describe('Logs a client that has been idle in a transaction this long. 0: never.'),
  long_pin: value.duration
    .prefault('5m')
    .describe('Logs a client that has been pinned this long. 0: never.'),
});

const timeouts = z.strictObject({
  ...timeoutsShape,
  dns_ttl: value.duration
    .prefault('15s')
    .describe('How long the addresses of a host name are used before it is resolved again.'),
});

export const configSchema = z.strictObject({
  listen: listen.prefault({}).describe('Where and how clients connect.'),
  workers: value
    .integerOrAuto(MAX_WORKERS)
    .prefault(1)
    .describe('Processes that serve clients. `auto`: one for each available CPU.'),
  memory_budget: value
    .sizeOrAuto(MIN_MEMORY_BUDGET)
    .prefault('auto')
    .describe(
      "What each worker may hold for its clients. `auto`: 256MB, or less if the heap's or the container's limit asks for it.",
    ),
  peers: peers
    .optional()
    .describe('The other instances behind one balancer, to which cancel requests are forwarded.'),
  clusters: z
    .record(z.string(), cluster)
    .prefault({})
    .describe('What the databases of one PostgreSQL share.'),
  databases: z
    .record(z.string(), database)
    .describe(
      "The databases that clients may ask for, by name or by a pattern with `*`. An exact name wins, then the longest pattern. A pattern's limits apply to each database that it matches.",
    ),
  users: z
    .record(z.string(), user)
    .prefault({})
    .describe(
      'Settings by role. `"*"` holds limits that apply to each role that sets none. A secret here is what a `cert` or `trust` login uses toward the host.',
    ),
  pool: z.strictObject(poolShape).prefault({}).describe('There is one pool per database and role.'),
  timeouts: timeouts.prefault({}).describe('Time limits on clients and server connections.'),
  auth: auth.prefault({}).describe('Where verifiers come from and who may log in.'),
  admin: admin.prefault({}).describe('Who may use the console.'),
  http: z
    .union([http, value.switchedOff])
    .prefault({})
    .describe(
      'Serves the status page, `/metrics`, `/healthz` and `/readyz`. `http: false` turns it off.',
    ),
  shutdown: shutdown.prefault({}).describe('What happens on TERM and INT.'),
  log: log.prefault({}).describe('Logging.'),
});
