const DEFAULT_SEED = 20_240_601;

export const FUZZ_SEED = Number(process.env.FUZZ_SEED ?? DEFAULT_SEED);

/** Parameters for `fc.assert`. FUZZ_RUNS multiplies the number of runs; FUZZ_SEED sets the seed. */
export function fuzz(runs = 200) {
  return { seed: FUZZ_SEED, numRuns: Math.ceil(runs * Number(process.env.FUZZ_RUNS ?? 1)) };
}

/** Cuts the bytes at the offsets, each taken modulo the length, for "however it is split" tests. */
export function splitAt(bytes: Buffer, offsets: readonly number[]) {
  const cuts = offsets.map((offset) => Math.abs(offset) % (bytes.length + 1));
  const edges = [...new Set([0, ...cuts, bytes.length])].sort((a, b) => a - b);
  return edges.slice(1).map((end, index) => bytes.subarray(edges[index], end));
}
