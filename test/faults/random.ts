import { createHash } from 'node:crypto';

/** Seeded choices. Each actor has its own generator, so that timing does not change what it picks. */
export class Random {
  private draws = 0;

  constructor(private readonly seed: string) {}

  fork(name: string | number) {
    return new Random(`${this.seed}/${name}`);
  }

  /** Both ends are possible. */
  between(least: number, most: number) {
    const digest = createHash('sha256').update(`${this.seed}#${this.draws++}`).digest();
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
