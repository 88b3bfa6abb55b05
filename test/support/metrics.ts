export type Labels = Record<string, string>;

export interface Sample {
  readonly name: string;
  readonly labels: Labels;
  readonly value: number;
}

export function parseMetrics(text: string): Sample[] {
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels, value]) => ({
    name: name!,
    labels: Object.fromEntries(
      [...(labels ?? '').matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map(([, key, escaped]) => [
        key,
        escaped!.replace(/\\(.)/g, (_, letter) => (letter === 'n' ? '\n' : letter)),
      ]),
    ),
    value: Number(value!.replace('Inf', 'Infinity')),
  }));
}

/** The sum of the samples of that name that have these labels, or 0. */
export function sumOf(samples: readonly Sample[], name: string, labels: Labels = {}) {
  return samples
    .filter((sample) => sample.name === name)
    .filter((sample) => Object.entries(labels).every(([key, is]) => sample.labels[key] === is))
    .reduce((sum, sample) => sum + sample.value, 0);
}
