import { createInterface } from 'node:readline';
import {
  type Address,
  type Certificate,
  type Cluster,
  defer,
  makeAuthority,
  makeCertificate,
  type Relay,
  type RelayedLink,
  type RunningProxy,
  showOnFailure,
  startPostgres,
  startProxy,
  startRelay,
  waitFor,
} from '../support/index.js';
import { movingName } from '../support/moving-name.js';
import { BackendWatch, LOG_SETTINGS } from './backends.js';
import { Findings } from './findings.js';
import { DATABASE, Ledger, SCHEMA } from './ledger.js';

export interface Variant {
  /** On both legs. A quarter of the clients go without. */
  readonly tls: boolean;
  readonly workers: number;
  /** Without it, the proxy's default is used. */
  readonly multiplexing?: boolean;
  /** Two hosts, which are probed, in place of one. */
  readonly failover: boolean;
}

export interface TestbedOptions extends Variant {
  /** Puts something between the clients and the proxy, or between the proxy and a host. */
  readonly interpose?: (target: Address, leg: 'client' | 'server') => Promise<Address>;
}

/** Whether the one host is configured by a name, which leads to either of its relay's addresses. */
export function hasMovingName({ failover, tls }: Variant) {
  return !failover && !tls;
}

export const TRANSACTION_USERS = ['alice', 'bob'];
export const SESSION_USER = 'carol';
export const READING_USER = 'bob';
export const USERS = [...TRANSACTION_USERS, SESSION_USER];
/** Not all, since each worker gives such a role in transaction mode a server to listen on. */
export const LISTENING_USERS = ['alice', SESSION_USER];
/** Comes only in crowds. */
export const VISITOR = 'visitor';
export const MEMBER_ROLES = ['cashier', 'auditor'];
export const LIMITS = { perRole: 3, visitors: 3, clients: 40 };
export const SESSION_MODE_CLIENTS = 2;

/** How long anything may take before it counts as a hang. */
const PATIENCE_MS = 45_000;
const TIDY_MS = 100;
const KEPT_LOG_CHARACTERS = 200_000;

/** Clients, a relay, the proxy, a relay for each host, and PostgreSQL, in that order. */
export class Testbed {
  readonly findings = new Findings();
  ledger = new Ledger();
  readonly passwords = new Map([...USERS, VISITOR].map((user) => [user, `first-${user}`]));
  /** The primary's comes first. */
  readonly hosts: BackendWatch[] = [];
  readonly workerPids = new Map<number, number>();
  readonly name = movingName('127.0.0.1');
  patienceMs = PATIENCE_MS;
  /** One fewer than the pools, the sessions and the workers' listening connections want. */
  readonly serversInAll: number;
  primary!: Cluster;
  proxy!: RunningProxy;
  front!: Relay;
  /** Until the first fault that can cost a client its connection, none may lose it. */
  disrupted = false;
  rivalsNoticed = 0;
  /** Since the first fault that makes connections scarce, a LISTEN may find no room. */
  listenMayFail = false;
  /** A cut looks like the end of a cancel request, which may then still be on its way. */
  cancelsMayStrayUntil = 0;
  onLink: (link: RelayedLink, relay: Relay) => void = () => {};

  private certificate: Certificate | undefined;
  private primaryIsUp = true;
  private reloads = 0;
  /** The end of the proxy's log before the first finding, without the comings and goings. */
  private events: string[] = [];

  private constructor(readonly options: TestbedOptions) {
    this.serversInAll =
      TRANSACTION_USERS.length * LIMITS.perRole + SESSION_MODE_CLIENTS + options.workers - 1;
  }

  static async build(options: TestbedOptions) {
    const testbed = new Testbed(options);
    await testbed.startDatabase();
    await testbed.startProxy();
    const timer = setInterval(() => testbed.tidy(), TIDY_MS);
    defer(() => clearInterval(timer));
    return testbed;
  }

  get host() {
    return this.hosts[0]!;
  }

  /** Makes it ready for another run. No client may be connected. */
  async reset() {
    await this.primary.sql('TRUNCATE entries', [], DATABASE);
    this.readBackends();
    this.ledger = new Ledger();
    this.findings.clear();
    this.patienceMs = PATIENCE_MS;
    this.disrupted = false;
  }

  loginOf(user: string) {
    return { user, password: this.passwords.get(user)!, database: DATABASE };
  }

  startPostgres(standbyOf?: Cluster) {
    return startPostgres({ settings: LOG_SETTINGS, tls: this.certificate, standbyOf });
  }

  async stopPrimary(how: 'stop' | 'crash') {
    await this.primary[how]();
    this.readBackends();
    this.primaryIsUp = false;
    this.host.forget();
  }

  async resumeWith(primary: Cluster, start: () => Promise<void>) {
    await start();
    if (primary !== this.primary) this.hosts.reverse();
    this.primary = primary;
    this.primaryIsUp = true;
  }

  readBackends() {
    if (this.primaryIsUp) this.host.read(this.primary);
  }

  /** Waits for the proxy's answer, whichever that is. */
  async reload(change: Parameters<RunningProxy['writeConfig']>[0]) {
    const before = this.reloads;
    this.proxy.writeConfig(change);
    this.proxy.signal('SIGHUP');
    await this.expect('a reload to end', () => this.reloads > before);
  }

  /** Waits for something that the proxy must do. */
  async expect(what: string, probe: () => unknown, timeout = this.patienceMs) {
    await waitFor(probe, { what, timeout }).catch((error: Error) =>
      this.findings.add('hang', error.message),
    );
  }

  private async startDatabase() {
    if (this.options.tls) this.certificate = makeCertificate({ issuer: makeAuthority() });
    const primary = (this.primary = await this.startPostgres());
    const logins = [...this.passwords].map(
      ([user, password]) =>
        `CREATE ROLE ${user} LOGIN PASSWORD '${password}' IN ROLE ${MEMBER_ROLES.join()}`,
    );
    await primary.sql([...MEMBER_ROLES.map((role) => `CREATE ROLE ${role}`), ...logins].join(';'));
    await primary.createDatabase({ name: DATABASE });
    await primary.sql(SCHEMA, [], DATABASE);
    for (let left = this.options.failover ? 2 : 1; left > 0; left--) {
      const relay = await startRelay(primary, { record: false, alsoAt: '127.0.0.2' });
      const host = new BackendWatch(relay, { ...LIMITS, inAll: this.serversInAll }, this.findings);
      relay.onLink = (link) => {
        host.note(link);
        this.onLink(link, relay);
      };
      if (this.hosts.push(host) > 1) relay.refuse();
    }
  }

  private async startProxy() {
    const { certificate, options } = this;
    const { workers, multiplexing, failover, interpose = async (target) => target } = options;
    const addresses = await Promise.all(this.hosts.map(({ relay }) => interpose(relay, 'server')));
    const hosts = addresses.map(({ host, port }) => `${host}:${port}`);
    const { port } = addresses[0]!;
    const { name, nodeArgs } = this.name;
    const host = hasMovingName(options) ? name : this.host.relay.host;
    const tls = certificate && { cert_file: certificate.certFile, key_file: certificate.keyFile };
    const config = {
      workers,
      memory_budget: '32MB',
      listen: { max_clients: LIMITS.clients, tls: tls && { ...tls, mode: 'allow' } },
      databases: {
        [DATABASE]: {
          ...(failover ? { hosts } : { host, port }),
          tls: certificate ? { ca_file: certificate.caFile } : { mode: 'disable' },
          max_server_connections: this.serversInAll,
        },
      },
      users: {
        [VISITOR]: { max_clients: LIMITS.visitors },
        [SESSION_USER]: { pool: { mode: 'session' } },
      },
      pool: { size: LIMITS.perRole, multiplexing },
    };
    const proxy = (this.proxy = await startProxy(config, { server: this.primary, nodeArgs }));
    for (const line of proxy.stderr.split('\n')) this.readLog(line);
    showOnFailure('the time before the first finding', () => this.events.join('\n'));
    createInterface(proxy.child.stderr).on('line', (line) => this.readLog(line));
    void proxy.exited.then(({ code }) => this.findings.add('crash', `it exited with ${code}`));
    this.front = await startRelay(await interpose(proxy, 'client'), { record: false });
    this.front.onLink = (link) => this.onLink(link, this.front);
  }

  private readLog(line: string) {
    if (!this.findings.any && !/"msg":"client (logged in|disconnected)/.test(line)) {
      this.events = [...this.events.slice(-20), line];
    }
    if (/"msg":"(configuration reloaded|reload failed)/.test(line)) this.reloads++;
    if (line.includes('a short-lived server connection'))
      for (const host of this.hosts) host.expectShortLived(JSON.parse(line));
    if (line.includes('will not take over')) this.rivalsNoticed++;
    if (/"code":"XX000"|"msg":"internal error|Warning: /.test(line)) {
      this.findings.add('crash', line);
    }
    if (!line.includes('"a worker has started"')) return;
    const { worker, workerPid } = JSON.parse(line);
    if (this.workerPids.has(worker)) this.findings.add('crash', `worker ${worker} died by itself`);
    this.workerPids.set(worker, workerPid);
  }

  /** Also keeps the harness itself from growing during a soak. */
  private tidy() {
    this.readBackends();
    for (const { links } of [this.front, ...this.hosts.map(({ relay }) => relay)]) {
      const open = links.filter(({ client, server }) => !client.destroyed || !server.destroyed);
      links.splice(0, Infinity, ...open);
    }
    if (this.proxy.stderr.length > 2 * KEPT_LOG_CHARACTERS) {
      this.proxy.stderr = this.proxy.stderr.slice(-KEPT_LOG_CHARACTERS);
    }
  }
}
