import type { z } from 'zod';
import { crossCheck } from './cross-checks.js';
import { formatKey, type KeyPath, type Problem } from './error.js';
import type { Config } from './model.js';
import { outlineAt } from './outline.js';
import { configSchema } from './schema/root.js';
import { unknownKeyMessage } from './suggest.js';

/** Removing a required key makes its section invalid, which the next round removes in turn. */
const MAX_PRUNING_ROUNDS = 4;

export interface Inspection {
  /** With problems, only the part that was valid: fit for further checks, not for running. */
  readonly config: Config | undefined;
  readonly problems: Problem[];
}

/**
 * Finds every problem in one go. Invalid keys are removed from `keys`, so that the checks between
 * keys can still run on the rest. `known` are problems already found, which are not told twice.
 */
export function validate(keys: unknown, known: readonly Problem[] = []): Inspection {
  const told = new Set(known.filter((each) => !each.line).map(keyOf));
  let result = configSchema.safeParse(keys);
  const invalid = problemsOf(result.error?.issues ?? []);
  const problems = [...known, ...invalid.filter((each) => !told.has(keyOf(each)))];

  for (let round = 0; !result.success && round < MAX_PRUNING_ROUNDS; round++) {
    for (const { key = [] } of problemsOf(result.error.issues)) prune(keys, key);
    result = configSchema.safeParse(keys);
  }
  if (!result.success) return { config: undefined, problems };

  // A conflict next to a key that was removed may come only from that removal.
  const shaken = new Set(invalid.map(({ key = [] }) => neighbourhoodOf(key)));
  for (const problem of crossCheck(result.data)) {
    if (!shaken.has(neighbourhoodOf(problem.key ?? []))) problems.push(problem);
  }
  return { config: result.data, problems };
}

function keyOf(problem: Problem): string {
  return formatKey(problem.key ?? []);
}

function neighbourhoodOf(key: KeyPath): string {
  return formatKey(key.slice(0, outlineAt(key.slice(0, 1))?.kind === 'entries' ? 2 : 1));
}

function problemsOf(issues: readonly z.core.$ZodIssue[], base: KeyPath = []): Problem[] {
  return issues.flatMap((issue): Problem[] => {
    const key = [...base, ...(issue.path as KeyPath)];
    switch (issue.code) {
      case 'invalid_union':
        return problemsOf(issue.errors[0] ?? [], key);
      case 'unrecognized_keys':
        return issue.keys.map((word) => ({
          key: [...key, word],
          message: unknownKeyMessage(key, word),
        }));
      case 'invalid_type':
        return [{ key, message: expectedSection(key) }];
      default:
        return [{ key, message: issue.message }];
    }
  });
}

function expectedSection(key: KeyPath): string {
  const outline = outlineAt(key);
  if (outline?.kind !== 'section') return 'expected a section of "name: settings" entries';
  return `expected a section with keys among ${[...outline.keys.keys()].join(', ')}`;
}

/** Removes a key, or the nearest thing around it that is there. */
function prune(keys: unknown, key: KeyPath): void {
  let holder = keys as Record<string, unknown>;
  for (const [depth, name] of key.entries()) {
    const child = holder[name];
    const next = key[depth + 1];
    if (typeof next === 'string' && child instanceof Object && Object.hasOwn(child, next)) {
      holder = child as Record<string, unknown>;
    } else {
      delete holder[name];
      return;
    }
  }
}
