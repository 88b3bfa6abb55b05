import { setTimeout as sleep } from 'node:timers/promises';
import type { Dice } from './dice.js';
import type { Line } from './line.js';
import { type Stage, USERS } from './stage.js';
import { Teller } from './teller.js';

const DESKS = 12;
const RETRY_MS = 100;

/** The load: at each desk, one teller after another. */
export class Staff {
  /** By desk. */
  readonly lines = new Map<number, Line>();
  private readonly desks: Promise<void>[];
  private working = true;

  constructor(
    private readonly stage: Stage,
    dice: Dice,
    private readonly longestPauseMs: number,
  ) {
    this.desks = Array.from({ length: DESKS }, (_, desk) => this.work(desk, dice.fork(desk)));
  }

  async dismiss() {
    this.working = false;
    await Promise.all(this.desks);
  }

  private async work(desk: number, deskDice: Dice) {
    const { stage } = this;
    for (let shift = 0; this.working && stage.proxy.running; shift++) {
      const dice = deskDice.fork(shift);
      const teller = await Teller.arrive(stage, dice, USERS[desk % USERS.length]!);
      if (typeof teller === 'string') {
        if (!stage.disrupted) stage.findings.add('bystander', `a login failed: ${teller}`);
        await sleep(RETRY_MS);
        continue;
      }
      const { line } = teller;
      this.lines.set(desk, line);
      for (let left = dice.between(5, 300); left > 0 && this.working && line.open; left--) {
        await teller.work();
        if (dice.oneIn(2)) await sleep(dice.between(0, this.longestPauseMs));
      }
      this.lines.delete(desk);
      await line.hangUp();
    }
  }
}
