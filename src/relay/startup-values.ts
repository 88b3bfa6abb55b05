// Has a server check and spell a login's startup parameters. Its answer serves the partition's other
// logins for `auth.cache.ttl`.

import type { Freshness } from '../auth/freshness.js';
import { now } from '../base/clock.js';
import { PgError } from '../base/errors.js';
import { CLIENT_LEFT, isPassing } from '../pools/errors.js';
import type { PoolHandle } from '../pools/handle.js';
import type { ServerConnection } from '../server/connection.js';
import { replaceSettings, runQuery } from '../server/internal-queries.js';
import { spellingSql, withSpelling } from '../session/apply.js';
import { anyoneMaySet } from '../session/login-defaults.js';
import type { Settings } from '../session/settings.js';
import { connectOnlyPart, isPlainApplicationName } from '../session/startup.js';
import type { InitialState } from '../session/state.js';
import { withAllDigits } from '../sql/quantities.js';
import { MAX_ATTEMPTS } from './release.js';
import { PartitionState } from './shared.js';

/** What a server makes of a set of startup parameters. */
export interface StartupValues extends InitialState {
  readonly notices: readonly Buffer[];
  readonly learntAt: number;
}

/** What another worker knows of the set with this key. */
type Elsewhere = (key: string) => Promise<StartupValues | undefined>;

/** Rejects as the server would refuse these parameters. */
export async function tryStartupValues(
  handle: PoolHandle,
  startup: Settings,
  freshness: Freshness,
  elsewhere?: Elsewhere,
): Promise<StartupValues> {
  // Names that differ from client to client would otherwise cost every login a server.
  const name = startup.get('application_name');
  const isPlain = name !== undefined && isPlainApplicationName(name);
  const common = isPlain ? startup.filter((each) => each !== 'application_name') : startup;
  const values = await lookUp(handle, common, freshness, elsewhere);
  if (!isPlain) return values;
  const named = [['application_name', name] as const];
  return {
    connectOnly: values.connectOnly,
    loginDefaults: values.loginDefaults,
    notices: values.notices,
    learntAt: values.learntAt,
    defaults: values.defaults.with(named),
    reported: values.reported.with(named),
  };
}

/** Logins with the same set share one trial. If its client leaves, the next takes over. */
async function lookUp(
  handle: PoolHandle,
  startup: Settings,
  freshness: Freshness,
  elsewhere: Elsewhere | undefined,
): Promise<StartupValues> {
  const { key } = startup;
  for (;;) {
    const { startupValues: accepted, startupTrials: trials } = handle.scope.state(PartitionState);
    const known = accepted.get(key);
    if (known && known.learntAt >= freshness.since) return known;
    const shared = trials.get(key);
    if (shared) {
      try {
        if ((await shared) === known) return known;
      } catch (error) {
        if (error !== CLIENT_LEFT) throw error;
      }
      continue;
    }
    const trial = tryOnServer(handle, startup, known, freshness, elsewhere);
    trials.set(key, trial);
    try {
      accepted.set(key, await trial);
      return await trial;
    } catch (error) {
      // What the server has refused must not come back as a stale answer.
      if (error instanceof PgError && !isPassing(error)) accepted.delete(key);
      throw error;
    } finally {
      trials.delete(key);
    }
  }
}

async function tryOnServer(
  handle: PoolHandle,
  startup: Settings,
  known: StartupValues | undefined,
  { since, staleSince }: Freshness,
  elsewhere: Elsewhere | undefined,
): Promise<StartupValues> {
  const willDo = (values: StartupValues | undefined): values is StartupValues =>
    values !== undefined && (takesNoPrivilege(startup, values) || values.learntAt >= staleSince);
  let connectOnly = known?.connectOnly ?? connectOnlyPart(startup);
  for (let attempt = 1; ; attempt++) {
    // Only a login shows whether `role=admin` may still be given at login.
    const needsLogin = connectOnly.values.size > 0;
    const inUse = known !== undefined && handle.anyServer !== undefined;
    const loan = await handle.borrow({
      startupParameters: connectOnly,
      openedSince: needsLogin ? since : undefined,
      where: known && isSafeToAssume(startup, known, handle.anyServer) ? 'idle' : 'pool-first',
      recurs: needsLogin && inUse,
      optional: willDo(known) || elsewhere !== undefined,
      urgent: known && (isStandby(known.reported) || !takesNoPrivilege(startup, known)),
    });
    if (!loan) {
      if (willDo(known)) return known;
      const values = await elsewhere?.(startup.key);
      // An old answer about a standby serves only if no server can be asked.
      if (willDo(values) && (values.learntAt >= since || !isStandby(values.reported)))
        return values;
      known = values ?? known;
      elsewhere = undefined;
      continue;
    }
    const { server } = loan;
    try {
      return await learn(server, startup, handle.pool.settings.pool.reset_query, since);
    } catch (error) {
      // An extension's parameter may be one that only a startup packet can set.
      if (error instanceof PgError && error.code === '55P02' && connectOnly !== startup)
        connectOnly = startup;
      else if (!server.closed || attempt >= MAX_ATTEMPTS) throw error;
    } finally {
      loan.end();
    }
  }
}

function takesNoPrivilege(
  startup: Settings,
  { connectOnly, loginDefaults }: StartupValues,
): boolean {
  const names = [...startup.values.keys()];
  return connectOnly.values.size === 0 && names.every((name) => anyoneMaySet(name, loginDefaults));
}

/**
 * Whether an old answer still holds while all servers are busy. A standby may have been promoted,
 * but a primary becomes a standby only by a restart, which no open server outlives.
 */
function isSafeToAssume(
  startup: Settings,
  known: StartupValues,
  open: ServerConnection | undefined,
): boolean {
  if (!open || isStandby(known.reported) || isStandby(open.parameters)) return false;
  return takesNoPrivilege(startup, known);
}

function isStandby(reported: Settings): boolean {
  return reported.get('in_hot_standby') === 'on';
}

async function learn(
  server: ServerConnection,
  startup: Settings,
  resetQuery: string,
  since: number,
): Promise<StartupValues> {
  const { startedWith: connectOnly, baseSettings, loginDefaults } = server;
  const learntAt = connectOnly.values.size > 0 ? server.loginStartedAt : now();
  let defaults = baseSettings.with(startup.values).filter((name) => !connectOnly.values.has(name));
  server.setResetting(true);
  // A value that the server holds already would not be checked again.
  const holdsSome = [...startup.values.keys()].some((name) => server.settings.values.has(name));
  if (holdsSome && !server.settings.equals(baseSettings))
    await replaceSettings(server, baseSettings, resetQuery);
  if (!defaults.equals(server.settings)) {
    const names = [...defaults.values.keys()];
    const rows = await replaceSettings(server, defaults, resetQuery, spellingSql(names));
    const given = defaults;
    const spelt = withSpelling(names, rows.at(-1)).map(
      ([name, shown]) => [name, withAllDigits(shown, given.get(name))] as const,
    );
    defaults = defaults.with(spelt);
    server.noteSettings(defaults);
  } else if (server.loginStartedAt < since) {
    // An idle backend reports a promotion or a reloaded parameter only with its next answer.
    await runQuery(server, '');
  }
  const { notices } = server.backend;
  return { connectOnly, defaults, loginDefaults, reported: server.parameters, notices, learntAt };
}
