/**
 * Startup values on their way between workers. A worker may hold no server while the limits allow it
 * none, and a login there must not wait for a transaction elsewhere that one process would not wait for.
 */
import type { ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import type { Login } from '../clients/client.js';
import type { KeyRing } from '../pools/identity.js';
import type { Scope } from '../pools/scope.js';
import { UNKNOWN_DEFAULTS } from '../session/login-defaults.js';
import { Settings } from '../session/settings.js';
import { PartitionState } from './shared.js';
import type { StartupValues } from './startup-values.js';

type Values = ReadonlyMap<ByteString, ByteString>;

/** Plain data. Workers' clocks have different origins, so it has an age. */
export interface SharedStartupValues {
  readonly settings: Record<'connectOnly' | 'defaults' | 'reported', Values>;
  readonly loginDefaults: Record<'assigned' | 'unassigned' | 'restricted', Values>;
  readonly digest: string | undefined;
  readonly notices: readonly Buffer[];
  readonly ageMs: number;
}

/** Asks the other workers what they know of the set of startup parameters with this key. */
export type AskSiblings = (ring: KeyRing, key: string) => Promise<SharedStartupValues[]>;

/** This worker's answer, from the partitions with these scopes. */
export function forSiblings(scopes: readonly Scope[], key: string): SharedStartupValues[] {
  return scopes
    .flatMap((scope) => scope.state(PartitionState).startupValues.peek(key) ?? [])
    .map(toShared);
}

function toShared(values: StartupValues): SharedStartupValues {
  const { connectOnly, defaults, reported, notices, learntAt } = values;
  const { digest, ...loginDefaults } = values.loginDefaults;
  return {
    settings: mapValues({ connectOnly, defaults, reported }, (each) => each.values),
    loginDefaults: mapValues(loginDefaults, (each) => each.values),
    digest,
    notices,
    ageMs: now() - learntAt,
  };
}

/** The newest answer that was learnt under the role's and the database's present defaults. */
export async function fromSiblings(
  ask: AskSiblings,
  { resolved, user, proof, access, freshness }: Login,
  key: string,
): Promise<StartupValues | undefined> {
  const { name: database, force_user } = resolved;
  const oid = force_user === undefined ? proof.oid : undefined;
  const askedAt = now();
  const answers = await ask({ database, user: force_user ?? user, oid }, key);
  const newest = answers
    .filter(({ digest, ageMs }) =>
      access?.defaults === undefined
        ? askedAt - ageMs >= freshness.since
        : digest === access.defaults,
    )
    .sort((a, b) => a.ageMs - b.ageMs)[0];
  if (!newest) return undefined;
  const { settings, loginDefaults, digest, notices, ageMs } = newest;
  const revive = (values: Values): Settings => Settings.of(values);
  return {
    ...mapValues(settings, revive),
    loginDefaults:
      digest === undefined ? UNKNOWN_DEFAULTS : { digest, ...mapValues(loginDefaults, revive) },
    notices,
    learntAt: askedAt - ageMs,
  };
}

function mapValues<Name extends string, From, To>(
  record: Record<Name, From>,
  convert: (value: From) => To,
): Record<Name, To> {
  const entries = Object.entries<From>(record).map(([name, value]) => [name, convert(value)]);
  return Object.fromEntries(entries) as Record<Name, To>;
}
