import { timeLimit } from '../base/abort.js';
import type { Logger } from '../base/log.js';
import type { AuthConfig } from '../config/model.js';
import { AnswerCache } from './answer-cache.js';
import type { CredentialCounters } from './counters.js';
import type { LookupQueue } from './lookup-queue.js';
import { type CredentialSource, isUnreachable, type RoleRecord } from './sources/source.js';

export type RoleCache = AnswerCache<RoleRecord | undefined>;

/** Each source has its own cache, so that one's outage cannot revive what another has revoked. */
export function cachedSource(
  source: CredentialSource,
  queue: LookupQueue,
  settings: AuthConfig['cache'],
  { counters, log, host }: { counters: CredentialCounters; log: Logger; host: string | undefined },
): RoleCache {
  const find = async (role: string): Promise<RoleRecord | undefined> => {
    try {
      const record = await source.find(role, timeLimit(source.timeout));
      counters.countLookup(source.name, record ? 'found' : 'not_found');
      return record;
    } catch (error) {
      counters.countLookup(source.name, isUnreachable(error) ? 'unreachable' : 'refused');
      // The logins that wait or take a stale answer log nothing themselves.
      if (isUnreachable(error)) {
        const fields = { source: source.name, host, cause: error.operatorNote };
        log.warn(fields, 'a credential source is unreachable');
      }
      throw error;
    }
  };
  return new AnswerCache(find, queue, settings, counters.cache);
}
