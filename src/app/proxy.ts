// `ProxyService` wires together the parts that serve clients in one process: the acceptor, the
// credentials, the hosts, the pools and the relay. A connection enters at `acceptor.accept`, and
// `serve` gives it to the relay after its login. The other methods carry out commands, reloads and
// the drain.

import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { ActivityLedger } from '../activity/ledger.js';
import type { Order } from '../admin/command.js';
import type { Execute } from '../admin/execute.js';
import type { DrainMode, Listings, Service } from '../admin/service.js';
import { ConsoleSession } from '../admin/session.js';
import { Credentials, type CredentialsOptions } from '../auth/credentials.js';
import { lookupsKeyOf } from '../auth/server-lookups.js';
import { loadUserlistInTurns } from '../auth/sources/userlist.js';
import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { memory } from '../base/memory.js';
import { turns } from '../base/turns.js';
import type { Login } from '../clients/client.js';
import type { ClientLimits } from '../clients/limits.js';
import { ClientRegistry } from '../clients/registry.js';
import { Signals, type SignalSiblings } from '../clients/signals.js';
import { Peers } from '../cluster/peers.js';
import type { Config } from '../config/model.js';
import { settleEntries } from '../config/resolve.js';
import { HostDirectory } from '../hosts/directory.js';
import type { Propose } from '../hosts/election.js';
import { Acceptor } from '../login/acceptor.js';
import { loadLoginSettings, type LoginSettings } from '../login/settings.js';
import type { Link } from '../net/link.js';
import { listen, type Listener } from '../net/listener.js';
import type { Logging } from '../observe/logger.js';
import type { Snapshot } from '../observe/snapshot.js';
import { PoolManager, type PoolManagerOptions } from '../pools/manager.js';
import { serveClient, type RelayServices } from '../relay/serve.js';
import type { AskSiblings } from '../relay/sibling-values.js';
import { HandOver } from './hand-over.js';
import { memoryLimit } from './sizing.js';
import { LISTERS, snapshotOf, type Parts } from './snapshots.js';

const DRAIN_POLL_MS = 25;
const SHUTTING_DOWN = new PgError('57P01', 'terminating connection due to administrator command', {
  detail: 'scrampool is shutting down.',
});
const KILLED = new PgError('57P01', 'terminating connection due to administrator command');

export interface ProxyOptions {
  readonly config: Config;
  readonly logging: Logging;
  readonly execute: Execute;
  /** What a worker has in common with the others. */
  readonly shared?: Pick<PoolManagerOptions, 'budget' | 'pauses' | 'siblings'> & {
    readonly limits: ClientLimits;
    readonly startSecret: Buffer;
    readonly shareLearned: CredentialsOptions['shareLearned'];
    readonly signalSiblings: SignalSiblings;
    readonly propose: Propose;
    readonly askSiblings: AskSiblings;
  };
}

interface Staged {
  readonly config: Config;
  readonly loginSettings: LoginSettings;
  readonly applyCredentials: () => void;
}

export class ProxyService implements Service, Parts {
  readonly registry = new ClientRegistry();
  readonly ledger = new ActivityLedger();
  readonly logging: Logging;
  readonly hosts: HostDirectory;
  readonly credentials: Credentials;
  readonly peers: Peers;
  readonly pools: PoolManager;
  readonly acceptor: Acceptor;
  readonly signals: Signals;
  config: Config;

  private readonly log: Logger;
  /** The links of pooled clients, from their login until their last byte has left. */
  private readonly links = new Set<Link>();
  private readonly forgetLink = (link: Link): void => void this.links.delete(link);
  private readonly relayServices: RelayServices;
  private listener: Listener | undefined;
  private staged: Staged | undefined;

  constructor({ config, logging, execute, shared }: ProxyOptions) {
    const { log } = logging;
    memory.setLimit(memoryLimit(config));
    const hosts = new HostDirectory(config, log, undefined, shared?.propose);
    const credentials = new Credentials({
      config,
      hosts,
      log,
      startSecret: shared?.startSecret,
      shareLearned: shared?.shareLearned,
      sessions: () => [...this.pools.sessions(), ...this.consoles().map(({ watched }) => watched)],
    });
    this.config = config;
    this.logging = logging;
    this.log = log;
    this.hosts = hosts;
    this.credentials = credentials;
    this.peers = new Peers(config, this.registry, log);
    this.registry.forwardCancels((key) => this.peers.forward(key));
    this.pools = new PoolManager({ config, hosts, credentials, log, ...shared });
    this.signals = new Signals({
      registry: this.registry,
      log,
      siblings: shared?.signalSiblings,
      peersFor: async (processId) =>
        (await this.peers.ownersOf(processId)).map((peer) => (key) => this.peers.ask(peer, key)),
      sharedSecret: (database) => credentials.sharedSecret(database),
    });
    this.relayServices = {
      registry: this.registry,
      ledger: this.ledger,
      signals: this.signals,
      askSiblings: shared?.askSiblings,
      closeIdleServers: (handle, dbname) => this.pools.closeIdleServers(handle, dbname),
    };
    this.acceptor = new Acceptor(loadLoginSettings(config, log), {
      registry: this.registry,
      credentials,
      log,
      limits: shared?.limits,
      answerPeer: (key) => this.signals.answerPeer(key),
      onLogin: (login) => this.serve(login),
      onConsole: (login) => void new ConsoleSession(login, this.registry, execute),
    });
  }

  get accepting(): boolean {
    return this.listener !== undefined;
  }

  get lockedOut(): boolean {
    return this.credentials.lockedOut;
  }

  /** Resolves to the addresses on which clients are now accepted. */
  async listen(inherited?: readonly number[]): Promise<Listener['addresses']> {
    await settleEntries(this.config);
    const accept = (socket: Socket): void => this.acceptor.accept(socket);
    this.listener = await listen(this.config.listen, accept, this.log, inherited);
    return this.listener.addresses;
  }

  snapshot(): Promise<Snapshot> {
    return snapshotOf(this);
  }

  list<Kind extends keyof Listings>(kind: Kind): Promise<Listings[Kind][]> {
    return Promise.resolve(LISTERS[kind](this));
  }

  async carryOut(order: Order): Promise<boolean> {
    switch (order.kind) {
      case 'kill_client':
      case 'cancel_client': {
        const client = [...this.registry].find(({ id }) => id === order.id);
        if (order.kind === 'kill_client') client?.terminate(KILLED);
        else await client?.cancel();
        return client !== undefined;
      }
      case 'kill_user': {
        // The role's console sessions stay, since one of them may have given the command.
        const clients = [...this.registry].filter(
          (client) => client.user === order.role && !(client instanceof ConsoleSession),
        );
        // Those that wait go first, or they would be given the servers that the others leave.
        for (const client of clients) if (client.state === 'waiting') client.terminate(KILLED);
        for (const client of clients) client.terminate(KILLED);
        return clients.length > 0;
      }
      case 'block':
        this.ledger.blocked.add(order);
        await turns.each(
          [...this.registry].filter(({ state }) => state === 'waiting'),
          (client) => client.refuseQueuedIfBlocked?.(),
        );
        break;
      case 'unblock':
        return this.ledger.blocked.remove(order.fingerprint);
      case 'invalidate':
        this.credentials.invalidate(order.role);
        break;
      case 'wait_close':
        await this.pools.controls.waitClose(order.database);
        break;
      case 'disable':
      case 'enable':
        this.pools.controls[order.kind](order.database);
        break;
      default:
        await this.pools.controls[order.kind](order.database);
    }
    return true;
  }

  async prepare(config: Config): Promise<void> {
    // These results are cached, so that `commit`, which cannot yield, finds them ready.
    await turns.each(await settleEntries(config), (database) => {
      this.hosts.expect(database);
      lookupsKeyOf(config, database);
    });
    if (config.auth.file !== undefined) await loadUserlistInTurns(config.auth.file);
    const loginSettings = loadLoginSettings(config, this.log);
    try {
      const applyCredentials = this.credentials.prepare(config);
      this.staged = { config, loginSettings, applyCredentials };
    } catch (error) {
      loginSettings.close();
      throw error;
    }
  }

  async commit(): Promise<void> {
    const { config, loginSettings, applyCredentials } = this.staged!;
    this.staged = undefined;
    this.config = config;
    this.hosts.reconfigure(config);
    applyCredentials();
    memory.setLimit(memoryLimit(config));
    this.acceptor.reconfigure(loginSettings);
    this.peers.reconfigure(config);
    this.listener?.reconfigure(config.listen);
    await this.pools.reconfigure(config);
    this.registry.wakeAll();
  }

  abandon(): Promise<void> {
    this.staged?.loginSettings.close();
    this.staged = undefined;
    return Promise.resolve();
  }

  /**
   * A shared socket is left to the successor. Any other stays open, for the cancel requests of those
   * who remain and for the console. A worker has no listener, so its parent passes `handsOver`.
   */
  async drain(mode: DrainMode, handsOver = this.listener?.shared): Promise<void> {
    if (handsOver) await this.listener?.release();
    else this.acceptor.drain();
    const handOver = handsOver ? new HandOver(mode !== 'wait_for_servers') : undefined;
    // Repeated, because a client that is just finishing its login is not yet in the registry.
    while (
      this.hasClients() ||
      (handOver?.awaitsLogins && this.acceptor.snapshot().unfinished > 0)
    ) {
      if (mode !== 'leave') this.dismissClients(mode === 'wait_for_servers', handOver);
      await sleep(DRAIN_POLL_MS);
    }
  }

  async close(): Promise<void> {
    this.listener?.close();
    this.acceptor.close();
    for (const client of [...this.registry]) {
      // The console that said SHUTDOWN gets its answer first.
      if (client instanceof ConsoleSession) client.terminateWhenIdle(SHUTTING_DOWN);
      else client.terminate(SHUTTING_DOWN);
    }
    this.peers.close();
    await Promise.all([this.pools.close(), sleep(DRAIN_POLL_MS)]);
    // The lookup connections close last, because the pools ask there whether a query may be cancelled.
    this.credentials.close();
    this.hosts.close();
  }

  private serve(login: Login): void {
    const { link } = login;
    const handle = this.pools.join(login);
    this.links.add(link);
    link.whenClosed(this.forgetLink);
    serveClient(login, handle, this.relayServices);
  }

  private consoles(): ConsoleSession[] {
    return [...this.registry].filter((client) => client instanceof ConsoleSession);
  }

  private dismissClients(waitForServers: boolean, handOver: HandOver | undefined): void {
    for (const client of [...this.registry]) {
      if (client instanceof ConsoleSession || (waitForServers && client.holdsSession)) continue;
      if (handOver?.spares(client)) continue;
      if (waitForServers && client.state === 'waiting') client.terminate(SHUTTING_DOWN);
      else client.terminateWhenIdle(SHUTTING_DOWN);
    }
  }

  private hasClients(): boolean {
    for (const link of this.links) if (!link.closed || link.queuedBytes > 0) return true;
    // A client that has closed behind its Terminate may still have requests to run.
    return this.registry.size > this.consoles().length;
  }
}
