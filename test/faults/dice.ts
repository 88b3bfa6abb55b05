import { createHash } from 'node:crypto';

/** Seeded choices. Each actor has dice of its own, so that timing does not change what it picks. */
export class Dice {
  private throws = 0;

  constructor(private readonly seed: string) {}

  fork(name: string | number) {
    return new Dice(`${this.seed}/${name}`);
  }

  /** Both ends are possible. */
  between(least: number, most: number) {
    const digest = createHash('sha256').update(`${this.seed}#${this.throws++}`).digest();
    return least + (digest.readUInt32BE() % (most - least + 1));
  }

  oneIn(count: number) {
    return this.between(1, count) === 1;
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.between(0, choices.length - 1)]!;
  }

  shuffle<T>(items: readonly T[]) {
    const left = [...items];
    return items.map(() => left.splice(this.between(0, left.length - 1), 1)[0]!);
  }
}
