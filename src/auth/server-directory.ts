import type { Config, ResolvedDatabase } from '../config/model.js';
import { consoleAuthDatabase, hostsIdOf, resolveEntries } from '../config/resolve.js';
import { type LookupServices, ServerLookups } from './server-lookups.js';

/** Finds the lookups of a database's server. A reload keeps those whose settings it leaves alone. */
export class ServerDirectory implements Iterable<ServerLookups> {
  private readonly servers = new Map<string, ServerLookups>();
  private known = new WeakMap<ResolvedDatabase, ServerLookups>();
  private consoleDatabase: ResolvedDatabase | undefined;

  constructor(
    private config: Config,
    private readonly services: LookupServices,
  ) {
    this.reconfigure(config);
  }

  [Symbol.iterator](): Iterator<ServerLookups> {
    return this.servers.values();
  }

  /** Undefined stands for the console, and for a name that the configuration lacks. */
  of(database = this.consoleDatabase): ServerLookups {
    let server = database && this.known.get(database);
    if (server) return server;
    const key = this.keyOf(database);
    server = this.servers.get(key);
    if (!server) {
      // A login from before a reload: nothing may stay open for it.
      server = new ServerLookups(database, this.config.auth, this.services);
      server.retire();
    }
    if (database) this.known.set(database, server);
    return server;
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.known = new WeakMap();
    this.consoleDatabase = consoleAuthDatabase(config);
    const databases = [this.consoleDatabase, ...resolveEntries(config)];
    const wanted = new Map(databases.map((database) => [this.keyOf(database), database]));
    for (const [key, server] of this.servers) {
      if (wanted.has(key)) continue;
      server.retire();
      this.servers.delete(key);
    }
    for (const [key, database] of wanted) {
      if (this.servers.has(key)) continue;
      const server = new ServerLookups(database, config.auth, this.services);
      server.listen();
      this.servers.set(key, server);
    }
  }

  private keyOf(database: ResolvedDatabase | undefined): string {
    const { cache, http } = this.config.auth;
    return JSON.stringify([database && hostsIdOf(database), database?.auth_query, cache, http]);
  }
}
