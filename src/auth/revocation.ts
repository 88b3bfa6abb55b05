// `auth.disconnect_revoked`. `RevocationWatch` checks the connected roles once a second, and
// `revocationOf` says whether a session must end.

import { PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ResolvedDatabase } from '../config/model.js';
import { isNobody, type Credential } from './credential.js';

const CHECK_INTERVAL_MS = 1000;
/** Notifications that arrive together lead to one pass over the sessions. */
const PROMPT_CHECK_MS = 50;

export interface WatchedSession {
  /** Undefined for the console. */
  readonly database: ResolvedDatabase | undefined;
  readonly user: string;
  /** At the time of the login, where the source gave one. */
  readonly oid: number | undefined;
  /** False after a cert or trust login, which outlives the role's password. */
  readonly byPassword: boolean;
  /** It is connected to no database, so it needs no CONNECT. */
  readonly physicalReplication?: boolean;
  end(refusal: PgError): void;
}

/** Why a session with this history would not be let in again. A changed password is no reason. */
export function revocationOf(session: WatchedSession, credential: Credential): string | undefined {
  const replaced = credential.oid !== undefined && credential.oid !== session.oid;
  if (isNobody(credential) || (session.oid !== undefined && (credential.absent || replaced))) {
    return 'the role was dropped or renamed';
  }
  if (!credential.canLogin) return 'the role is NOLOGIN';
  // The learned source forgets a role whose password has merely changed.
  if (credential.learnable) return undefined;
  return session.byPassword && !credential.secret ? credential.operatorNote : undefined;
}

/** `auth.disconnect_revoked`: asks about each connected role, through the cache. */
export class RevocationWatch {
  private readonly checking = new Set<string>();
  private readonly interval = setInterval(() => this.check(), CHECK_INTERVAL_MS).unref();
  private prompt: NodeJS.Timeout | undefined;
  private closed = false;

  /** `judge` resolves to the cause of a revocation, and rejects when the sources cannot tell. */
  constructor(
    private readonly sessions: () => Iterable<WatchedSession>,
    private readonly judge: (session: WatchedSession) => Promise<string | undefined>,
    private readonly log: Logger,
  ) {}

  checkSoon(): void {
    this.prompt ??= setTimeout(() => {
      this.prompt = undefined;
      this.check();
    }, PROMPT_CHECK_MS).unref();
  }

  close(): void {
    this.closed = true;
    clearInterval(this.interval);
    clearTimeout(this.prompt);
  }

  private check(): void {
    const groups = new Map<string, WatchedSession[]>();
    for (const session of this.sessions()) {
      const { database, user, oid, byPassword, physicalReplication } = session;
      const key = `${database?.name ?? ''}\0${user}\0${oid}\0${byPassword}\0${physicalReplication}`;
      const group = groups.get(key);
      if (group) group.push(session);
      else if (!this.checking.has(key)) groups.set(key, [session]);
    }
    for (const [key, group] of groups) {
      this.checking.add(key);
      void this.checkGroup(group).finally(() => this.checking.delete(key));
    }
  }

  private async checkGroup(group: WatchedSession[]): Promise<void> {
    const first = group[0]!;
    // An outage revokes nobody; the lookup has logged it.
    const cause = await this.judge(first).catch(() => undefined);
    if (cause === undefined || this.closed) return;
    const fields = { user: first.user, database: first.database?.name, clients: group.length };
    this.log.info({ ...fields, cause }, 'disconnecting the clients of a revoked role');
    const message = `terminating connection because role "${first.user}" may no longer log in`;
    const refusal = new PgError('57P01', message, { operatorNote: cause });
    for (const session of group) {
      try {
        session.end(refusal);
      } catch (err) {
        this.log.error({ err }, 'could not disconnect a client');
      }
    }
  }
}
