import { setTimeout as sleep } from 'node:timers/promises';
import { Wire } from '../support/index.js';
import type { Dice } from './dice.js';
import { type Stage, USERS } from './stage.js';
import { Teller } from './teller.js';

export const RECOVERY_MS = 2000;
const STEP_MS = 100;

/** Resolves once a new client of each role has had a transfer acknowledged. */
export async function serviceResumes(stage: Stage, dice: Dice) {
  const deadline = performance.now() + stage.patienceMs;
  const served = async (user: string) => {
    let outcome = '';
    while (performance.now() < deadline && stage.proxy.running) {
      const teller = await Teller.arrive(stage, dice, user);
      if (typeof teller === 'string') outcome = teller;
      else if (await teller.transfer().finally(() => teller.line.drop())) return;
      await sleep(STEP_MS);
    }
    stage.findings.add('hang', `${user} is still not served; the last refusal was ${outcome}`);
  };
  await Promise.all(USERS.map(served));
}

/**
 * To be called when PostgreSQL is back. The time is counted in steps that each last at least as
 * long as three direct logins, which is what a client needs of it: its own, a lookup's and a
 * server's. So a starved machine, which holds up PostgreSQL too, is not blamed on the proxy.
 */
export async function timeRecovery(stage: Stage, dice: Dice) {
  const start = performance.now();
  let elapsed: number | undefined;
  const resumed = serviceResumes(stage, dice).then(() => (elapsed = performance.now() - start));
  const logInDirectly = async () => {
    for (let count = 0; count < 3 && elapsed === undefined; count++) {
      (await Wire.connect(stage.primary, stage.primary.superuser)).destroy();
    }
  };
  for (let step = 0; step < RECOVERY_MS / STEP_MS && elapsed === undefined; step++) {
    await Promise.all([sleep(STEP_MS), logInDirectly()]);
  }
  const late = elapsed === undefined;
  const milliseconds = Math.round(await resumed);
  if (late) stage.findings.add('recovery', `service resumed ${milliseconds} ms after PostgreSQL`);
  return milliseconds;
}
