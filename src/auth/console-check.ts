// Has PostgreSQL confirm the key of a console user whose source cannot know of changes, since the
// console has no pool whose logins would. The entry point is `ConsoleCheck.confirm`.

import { causeOf, type PgError } from '../base/errors.js';
import type { AuthConfig } from '../config/model.js';
import type { ServerSecret } from '../server/secret.js';
import { AnswerCache, type Requester } from './cache.js';
import type { Credential } from './credential.js';
import { passwordFailed } from './errors.js';
import { LookupQueue } from './lookup-queue.js';
import { SourceFailure } from './sources/source.js';
import { isNoLogin, type TrialLogins } from './trial-login.js';

export class ConsoleCheck {
  /** By role and identity. An answer is the server's refusal, if it had one. */
  private readonly answers: AnswerCache<PgError | undefined>;
  /** A secret is held only while its login waits. */
  private readonly waiting = new Set<{ readonly key: string; readonly secret: ServerSecret }>();

  constructor(
    private readonly logins: TrialLogins,
    private readonly dbname: string,
    settings: AuthConfig['cache'],
  ) {
    this.answers = new AnswerCache((key) => this.logIn(key), new LookupQueue(), settings);
  }

  async confirm(
    { role, identity }: Credential,
    secret: ServerSecret,
    requester: Requester,
  ): Promise<void> {
    const login = { key: `${role}\0${identity}`, secret };
    this.waiting.add(login);
    try {
      const { value: refusal } = await this.answers.get(login.key, requester);
      if (refusal) throw refusal;
    } finally {
      this.waiting.delete(login);
    }
  }

  invalidate(role = ''): void {
    this.answers.invalidate((key) => key.startsWith(role));
  }

  /** The console needs no database and no line in pg_hba.conf, so only the password and NOLOGIN count. */
  private async logIn(key: string): Promise<PgError | undefined> {
    const [user = ''] = key.split('\0');
    const secret = [...this.waiting].find((login) => login.key === key)?.secret;
    if (!secret) throw new SourceFailure('unreachable', 'the console user has left');
    const verdict = await this.logins.run({ user, database: this.dbname, secret });
    const { refusal } = verdict;
    if (verdict.accepted) return isNoLogin(verdict) ? refusal : undefined;
    const note = `confirming a console user who is not in auth.file: ${causeOf(refusal)}`;
    if (verdict.refusal.kind === 'key-mismatch') return passwordFailed(user, note);
    if (verdict.refusal.kind === 'refused') return undefined;
    throw new SourceFailure('refused', note);
  }
}
