import type { ResolvedAuthQuery, ServerTls } from '../../config/model.js';
import { loadSecret, type ServerSecret } from '../secret.js';

/** What a pool logs in with just now. */
export interface LentLogin {
  readonly user: string;
  readonly database: string;
  readonly secret: ServerSecret;
}

export type ProbeLogin = LentLogin & { readonly tls: ServerTls };
export type LoginSource = () => Promise<ProbeLogin | undefined>;

/** Whom a host's probes can log in as: the lookup users, else whatever the pools lend. */
export class ProbeLogins {
  private lookups = new Map<string, LoginSource>();
  /** The newest is last, and is tried first: its key is the likeliest to work. */
  private lent = new Set<LoginSource>();

  /** A lookup user whose settings are as before stays the same source. */
  setLookups(queries: readonly ResolvedAuthQuery[]): void {
    this.lookups = new Map(
      queries.map((query) => {
        const key = JSON.stringify(query);
        const { user, database, tls } = query;
        const source: LoginSource = async () => ({
          user,
          database,
          tls,
          secret: await loadSecret(query),
        });
        return [key, this.lookups.get(key) ?? source];
      }),
    );
  }

  add(source: LoginSource): void {
    this.lent.add(source);
  }

  remove(source: LoginSource): void {
    this.lent.delete(source);
  }

  has(source: LoginSource): boolean {
    return this.lent.has(source) || [...this.lookups.values()].includes(source);
  }

  /** Gives the others their turn before a lent login that was refused. */
  demote(source: LoginSource): void {
    if (this.lent.has(source)) this.lent = new Set([source, ...this.lent]);
  }

  inOrder(): LoginSource[] {
    return [...this.lookups.values(), ...[...this.lent].reverse()];
  }
}
