export type KeyPath = readonly (string | number)[];

/** A line of a file. */
export interface Place {
  readonly file: string;
  readonly line: number;
}

/** One thing wrong with a configuration. It never holds a value that could be a secret. */
export interface Problem {
  readonly file?: string;
  readonly line?: number;
  readonly key?: KeyPath;
  readonly message: string;
}

/** Something that is valid, but unlikely to work. */
export interface Warning {
  readonly key: KeyPath;
  readonly message: string;
  readonly fix: string;
  /** The configuration may be just what was meant. */
  readonly doubtful?: boolean;
}

const MAX_PROBLEMS_SHOWN = 100;
/** A file with this many bad lines is not of the kind that was meant, and is read no further. */
export const MAX_BAD_LINES = 100;

export function formatKey(key: KeyPath): string {
  const parts = key.map((part) => {
    if (typeof part === 'number') return `[${part}]`;
    return `.${/^[\w-]+$/.test(part) ? part : JSON.stringify(part)}`;
  });
  return parts.join('').replace(/^\./, '');
}

export function formatProblem({ file, line, key, message }: Problem): string {
  const place = file !== undefined && line !== undefined ? `${file}:${line}` : file;
  return [place, key && formatKey(key), message].filter(Boolean).join(': ');
}

/** What many entries inherit from one place is found once for each of them. */
export function distinct<T extends Problem>(problems: readonly T[]): T[] {
  return [...new Map(problems.map((each) => [formatProblem(each), each])).values()];
}

/** Wrong usage or configuration: exit status 2. The message has one line for each problem. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly problems: readonly Problem[];

  constructor(problems: string | readonly Problem[]) {
    const all = typeof problems === 'string' ? [{ message: problems }] : problems;
    const lines = all.slice(0, MAX_PROBLEMS_SHOWN).map(formatProblem);
    if (all.length > lines.length) lines.push(`and ${all.length - lines.length} more`);
    super(lines.join('\n'));
    this.problems = all;
  }
}
