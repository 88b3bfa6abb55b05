import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from './random.js';
import type { Load } from './load.js';
import type { Testbed, Variant } from './testbed.js';

export interface FaultContext {
  readonly testbed: Testbed;
  readonly load: Load;
  readonly random: Random;
}

export type Heal = () => Promise<unknown> | void;

export interface Fault {
  readonly name: string;
  /**
   * A harmless fault may cost no other client its connection. An outage takes PostgreSQL away: it
   * strikes last in its round and is healed last, and then the recovery is timed.
   */
  readonly kind: 'harmless' | 'disruptive' | 'outage';
  /** Whom it can share a round with. The default is any, but for a second outage. */
  readonly combinesWith?: 'none' | 'no outage';
  readonly suits?: (variant: Variant) => boolean;
  /** Runs before any fault of the round strikes. */
  prepare?(context: FaultContext): Promise<void>;
  /** Brings the fault about. What it returns ends it. */
  strike(context: FaultContext): Promise<Heal | void> | Heal;
  afterRecovery?(context: FaultContext): void;
}

/** Does it again and again, until healed. */
export function repeatedly(pauseMs: number, action: () => unknown): Heal {
  let active = true;
  const loop = (async () => {
    while (active) await Promise.all([action(), sleep(pauseMs)]);
  })();
  return () => {
    active = false;
    return loop;
  };
}
