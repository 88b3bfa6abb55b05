// `auth.learn`: the credential source that needs no lookup role.
//
// `LearnedSource.learn` takes a password that a client has sent, logs in to PostgreSQL with it by
// SCRAM, and keeps the keys of that exchange in `LearnedRoles`. `LearnedSource.recall` serves later
// logins. It logs in with the kept keys once per TTL, and forgets a role whose keys have stopped
// working, so that the next client is asked for the new password.

import { boundedMap } from '../../base/bounded-map.js';
import { causeOf } from '../../base/errors.js';
import type { AuthConfig } from '../../config/model.js';
import { formatKeys, parseKeys, verifierOf, type Salting } from '../../scram/index.js';
import { KeyDerivations, passwordDigest } from '../../server/secret.js';
import {
  AnswerCache,
  cachedSource,
  type Answer,
  type Requester,
  type RoleCache,
  type SourceReporting,
} from '../cache.js';
import { LookupQueue } from '../lookup-queue.js';
import { isNoLogin, type TrialLogins, type TrialVerdict } from '../trial-login.js';
import { SourceFailure, type CredentialSource, type RoleRecord } from './source.js';

export const MAX_LEARNED_ROLES = 100_000;
/** Each try costs PostgreSQL a process and us a key derivation. A right password gives its turn back. */
export const PASSWORD_TRIES = { perSecond: 20, burst: 50 } as const;
/** Logins that bring the same password within this time, or the TTL if that is less, share one try. */
const SHARED_TRY_MS = 1000;
/** The database is missing, closed, or denied to the role. */
const DATABASE_REFUSALS = /^(3D000|55000|42501)$/;
const derivations = new KeyDerivations(5000);

/** Plain data, since workers send it to each other. */
export interface LearnedRole {
  /** The id of the host group. */
  readonly server: string;
  readonly role: string;
  /** Where the role was learned. The server's pg_hba.conf may admit it to no other database. */
  readonly dbname: string;
  /** In the form of `scram_keys`. */
  readonly keys: string;
}

/** What has been learned on all servers. It outlives reloads. */
export class LearnedRoles {
  private readonly roles = boundedMap<LearnedRole>(MAX_LEARNED_ROLES);

  get(server: string, role: string): LearnedRole | undefined {
    return this.roles.get(`${server}\0${role}`);
  }

  set(learned: LearnedRole): void {
    this.roles.set(`${learned.server}\0${learned.role}`, learned);
  }

  /** Keys that have been learned since then stay. */
  delete(learned: LearnedRole): void {
    if (this.get(learned.server, learned.role) !== learned) return;
    this.roles.delete(`${learned.server}\0${learned.role}`);
  }

  /** Without a name, every role. */
  forget(role?: string): void {
    for (const each of this.all()) if (role === undefined || each.role === role) this.delete(each);
  }

  all(): LearnedRole[] {
    return [...this.roles.values()];
  }
}

export interface LearningServices extends SourceReporting {
  readonly host: string;
  readonly learned: LearnedRoles;
  /** Stores the role, in this worker at once, and resolves when the other workers have it too. */
  readonly announce: (learned: LearnedRole) => Promise<void>;
}

/** The role's record and keys, or for the log why the server did not take the password. */
export type PasswordOutcome =
  { readonly record: RoleRecord; readonly keys: string } | { readonly problem: string };

interface PasswordTry {
  readonly key: string;
  readonly role: string;
  readonly dbname: string;
  readonly password: Buffer;
}

/** The learned roles of one server. */
export class LearnedSource implements CredentialSource {
  readonly name = 'learn';
  /** A trial login has its own time limit. */
  readonly timeout = 0;
  readonly cache: RoleCache;
  private readonly tries: AnswerCache<PasswordOutcome>;
  /** The only place that holds a password, and only while its login waits. */
  private readonly waiting = new Set<PasswordTry>();
  /** The roles whose database refuses them after the proof, with a line in the server's log each time. */
  private readonly misplaced = new WeakSet<LearnedRole>();

  constructor(
    private readonly logins: TrialLogins,
    settings: AuthConfig['cache'],
    private readonly services: LearningServices,
  ) {
    this.cache = cachedSource(this, new LookupQueue(), settings, services);
    this.tries = new AnswerCache((key) => this.tryPassword(key), new LookupQueue(PASSWORD_TRIES), {
      ttl: Math.min(settings.ttl, SHARED_TRY_MS),
      stale_if_error: 0,
    });
  }

  /** Undefined if the role has not been learned. That is never cached, and costs the server nothing. */
  async recall(
    role: string,
    requester: Requester,
  ): Promise<Answer<RoleRecord | undefined> | undefined> {
    const { learned, host } = this.services;
    while (learned.get(host, role)) {
      const answer = await this.cache.get(role, requester);
      if (answer.value) return answer;
      this.cache.discard(role, Infinity);
    }
    return undefined;
  }

  /** For the cache: logs in with the learned keys, and forgets them if the server refuses them. */
  async find(role: string): Promise<RoleRecord | undefined> {
    const { learned, host, log } = this.services;
    const known = learned.get(host, role);
    if (!known) return undefined;
    const secret = { kind: 'keys', keys: parseKeys(known.keys) } as const;
    const trial = { user: role, database: known.dbname, secret, scramOnly: true };
    const verdict = await this.logins.run(trial);
    if (DATABASE_REFUSALS.test(verdict.refusal?.code ?? '')) this.misplaced.add(known);
    if (verdict.accepted) return recordOf(known.keys, verdict);
    learned.delete(known);
    log.info({ user: role, host, cause: causeOf(verdict.refusal) }, 'forgot a learned role');
    return undefined;
  }

  /** A client has proven the role's password, so its database may replace one that refuses the role. */
  noteLogin(role: string, dbname: string): void {
    const { learned, host } = this.services;
    const known = learned.get(host, role);
    if (known && this.misplaced.has(known)) learned.set({ ...known, dbname });
  }

  async learn(
    role: string,
    dbname: string,
    password: Buffer,
    requester: Requester,
  ): Promise<Answer<PasswordOutcome>> {
    const key = `${role}\0${dbname}\0${passwordDigest(password)}`;
    const own = { key, role, dbname, password };
    this.waiting.add(own);
    try {
      const answer = await this.tries.get(key, requester);
      const { value, fetchedAt } = answer;
      if ('record' in value) {
        this.tries.prove(key);
        this.cache.offer(role, { value: value.record, fetchedAt });
      }
      return answer;
    } finally {
      this.waiting.delete(own);
    }
  }

  /** The next password of this role, or of any, goes to the server even if it was just tried. */
  invalidate(role?: string): void {
    this.tries.invalidate((key) => role === undefined || key.startsWith(`${role}\0`));
  }

  private async tryPassword(key: string): Promise<PasswordOutcome> {
    const { learned, announce, host, log } = this.services;
    const waiter = [...this.waiting].find((each) => each.key === key);
    if (!waiter) throw new SourceFailure('unreachable', 'the client has left');
    const { role, dbname } = waiter;
    // The login that sent the password may leave and wipe it, while others wait for this try.
    const password = Buffer.from(waiter.password);
    try {
      const derive = (salting: Salting): ReturnType<KeyDerivations['keysOf']> =>
        derivations.keysOf(password, salting);
      const secret = { kind: 'derive', derive } as const;
      const trial = { user: role, database: dbname, secret, scramOnly: true };
      const verdict = await this.logins.run(trial);
      if (!verdict.accepted) return { problem: `auth.learn: ${causeOf(verdict.refusal)}` };
      const keys = formatKeys(verdict.keys!);
      if (learned.get(host, role)?.keys !== keys) {
        log.info({ user: role, host }, 'learned a role');
        await announce({ server: host, role, dbname, keys });
      }
      return { record: recordOf(keys, verdict), keys };
    } finally {
      password.fill(0);
      // A digest is far quicker to guess from than a verifier, so it must not stay in the cache.
      setTimeout(() => this.tries.delete(key), SHARED_TRY_MS).unref();
    }
  }
}

function recordOf(keys: string, verdict: TrialVerdict): RoleRecord {
  const secret = { kind: 'verifier', verifier: verifierOf(parseKeys(keys)) } as const;
  return { source: 'learn', secret, canLogin: !isNoLogin(verdict) };
}
