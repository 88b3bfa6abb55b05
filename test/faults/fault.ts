import { setTimeout as sleep } from 'node:timers/promises';
import type { Dice } from './dice.js';
import type { Staff } from './staff.js';
import type { Stage, Variant } from './stage.js';

export interface Scene {
  readonly stage: Stage;
  readonly staff: Staff;
  readonly dice: Dice;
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
  readonly company?: 'none' | 'no outage';
  readonly suits?: (variant: Variant) => boolean;
  /** Runs before any fault of the round strikes. */
  prepare?(scene: Scene): Promise<void>;
  /** Brings the fault about. What it returns ends it. */
  strike(scene: Scene): Promise<Heal | void> | Heal;
  afterRecovery?(scene: Scene): void;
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
