export const ExitStatus = { Fine: 0, Failed: 1, Usage: 2 } as const;

/** The command was called wrongly, or given input that it cannot use. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}
