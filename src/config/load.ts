import { accessSync, constants, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileFailure, readTextFile } from '../base/text-file.js';
import { ConfigError, distinct, type Problem } from './error.js';
import { keysFromFlags, type ListenFlags } from './flags.js';
import type { Config } from './model.js';
import { anchorPaths, type NamedFile } from './paths.js';
import { validate } from './validate.js';
import type { Environment } from './variables.js';
import { readKeys } from './yaml-keys.js';

export const MAX_CONFIG_BYTES = 4 << 20;

export interface Inspection {
  /** With problems, only the part that was valid: fit for further checks, not for running. */
  readonly config: Config | undefined;
  readonly problems: readonly Problem[];
}

/** Reads and validates a file. `defaults` fill in what it leaves unset. */
export function loadConfig(path: string, defaults: ListenFlags = {}): Config {
  return accept(inspectConfig(path, defaults));
}

/** Takes the keys as a file would hold them. Paths are relative to the working directory. */
export function configFromObject(keys: object): Config {
  const copy: unknown = JSON.parse(JSON.stringify(keys, (_, value: unknown) => value ?? undefined));
  const validation = validate(copy);
  if (validation.config) anchorPaths(validation.config, process.cwd());
  return accept(validation);
}

function accept({ config, problems }: Inspection): Config {
  if (!config || problems.length > 0) throw new ConfigError(problems);
  return config;
}

export function inspectConfig(
  file: string,
  defaults: ListenFlags = {},
  environment: Environment = process.env,
): Inspection {
  const read = readKeys(textOf(file), file, environment);
  fillIn(read.keys, keysFromFlags(defaults));
  const { config, problems } = validate(read.keys, read.problems);
  for (const named of config ? anchorPaths(config, dirname(resolve(file))) : []) {
    const failure = whyUnreadable(named);
    // A variable may hold the secret itself, where its file's name was expected.
    const shown = read.templateOf(named.key) ?? named.path.split('\n')[0]!;
    if (failure) problems.push({ key: named.key, message: `cannot read ${shown}: ${failure}` });
  }
  const placed = problems.map((each) => ({ file, line: read.lineOf(each.key ?? []), ...each }));
  return { config, problems: distinct(placed).sort((a, b) => a.line - b.line) };
}

function textOf(file: string): string {
  let text;
  try {
    text = readTextFile(file, MAX_CONFIG_BYTES);
  } catch (error) {
    throw new ConfigError([{ file, message: `cannot read it: ${fileFailure(error)}` }]);
  }
  if (/^\[(pgbouncer|databases)\]/m.test(text)) {
    const message = "this is PgBouncer's format; `scrampool import` converts it to YAML";
    throw new ConfigError([{ file, message }]);
  }
  return text;
}

function whyUnreadable({ path }: NamedFile): string | undefined {
  try {
    accessSync(path, constants.R_OK);
    return statSync(path).isDirectory() ? 'it is a directory' : undefined;
  } catch (error) {
    return fileFailure(error);
  }
}

function fillIn(keys: unknown, defaults: object): void {
  if (!(keys instanceof Object)) return;
  const section = keys as Record<string, unknown>;
  for (const [name, value] of Object.entries(defaults) as [string, unknown][]) {
    if (section[name] === undefined) section[name] = value;
    else if (value instanceof Object && !Array.isArray(value)) fillIn(section[name], value);
  }
}
