// Reads a configuration: `loadConfig` from a file, and `configFromObject` from flags or an import.
// The steps are yaml.ts (text to keys), validate.ts (keys to a `Config`) and the checks of the
// named files. The `inspect` forms return the problems instead of throwing.

import { accessSync, constants, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileFailure, readTextFile } from '../base/text-file.js';
import { isSocketDirectory } from './address.js';
import { ConfigError, distinct, type KeyPath, type Problem } from './error.js';
import { keysFromFlags, type ListenFlags } from './flags.js';
import type { Config } from './model.js';
import { childOf, OUTLINE, type Outline } from './outline.js';
import { validate, type Inspection } from './validate.js';
import type { Environment } from './variables.js';
import { readKeys } from './yaml.js';

export interface NamedFile {
  readonly key: KeyPath;
  readonly path: string;
}

/** Makes every path of a fresh configuration absolute, and lists the files among them. */
export function anchorPaths(config: Config, directory: string): NamedFile[] {
  for (const entry of [...Object.values(config.clusters), ...Object.values(config.databases)]) {
    for (const each of [entry, ...(entry.hosts ?? [])]) {
      if (each.host && isSocketDirectory(each.host)) each.host = resolve(directory, each.host);
    }
  }
  const files: NamedFile[] = [];
  const walk = (section: Record<string, unknown>, outline: Outline, parent: KeyPath): void => {
    for (const [name, value] of Object.entries(section)) {
      const child = childOf(outline, name)!;
      const key = [...parent, name];
      if (child.kind !== 'value') {
        if (value) walk(value as Record<string, unknown>, child, key);
      } else if (child.type === 'path') {
        const path = (section[name] = resolve(directory, value as string));
        if (name.endsWith('file')) files.push({ key, path });
      }
    }
  };
  walk(config, OUTLINE, []);
  return files;
}

/** The text of the file that a key names. Throws a ConfigError whose `cause` is the system's error. */
export function readFileOf(key: string, path: string, maxBytes: number): string {
  try {
    return readTextFile(path, maxBytes);
  } catch (cause) {
    const error = new ConfigError(`${key}: cannot read ${path}: ${fileFailure(cause)}`);
    throw Object.assign(error, { cause });
  }
}

export const MAX_CONFIG_BYTES = 4 << 20;

/** Looks inside the files that the configuration names, whose formats this layer does not know. */
export type CheckFiles = (config: Config) => Problem[];

export interface LoadOptions extends ListenFlags {
  readonly environment?: Environment;
  readonly checkFiles?: CheckFiles;
}

/** Reads and validates a file. The flags among the options fill in what it leaves unset. */
export function loadConfig(path: string, options: LoadOptions = {}): Config {
  return accept(inspectConfig(path, options));
}

/** Takes the keys as a file would hold them. Paths are relative to the working directory. */
export function configFromObject(keys: object, checkFiles?: CheckFiles): Config {
  return accept(inspectObject(keys, checkFiles));
}

export function inspectObject(keys: object, checkFiles?: CheckFiles): Inspection {
  const copy: unknown = JSON.parse(JSON.stringify(keys, (_, value: unknown) => value ?? undefined));
  const { config, problems } = validate(copy);
  if (!config) return { config, problems };
  anchorPaths(config, process.cwd());
  return { config, problems: [...problems, ...(checkFiles?.(config) ?? [])] };
}

function accept({ config, problems }: Inspection): Config {
  if (!config || problems.length > 0) throw new ConfigError(problems);
  return config;
}

export function inspectConfig(file: string, options: LoadOptions = {}): Inspection {
  const read = readKeys(textOf(file), file, options.environment ?? process.env);
  fillIn(read.keys, keysFromFlags(options));
  const { config, problems } = validate(read.keys, read.problems);
  const unreadable: string[] = [];
  for (const named of config ? anchorPaths(config, dirname(resolve(file))) : []) {
    const failure = whyUnreadable(named);
    if (!failure) continue;
    // A variable may hold the secret itself, where its file's name was expected.
    const shown = read.templateOf(named.key) ?? named.path.split('\n')[0]!;
    problems.push({ key: named.key, message: `cannot read ${shown}: ${failure}` });
    unreadable.push(named.path);
  }
  const inFiles = (config && options.checkFiles?.(config)) ?? [];
  const untold = inFiles.filter(
    ({ message }) => !unreadable.some((path) => message.includes(path)),
  );
  const placed = [...problems, ...untold]
    .filter((each) => each.file === undefined)
    .map((each) => ({ line: read.lineOf(each.key ?? []), ...each, file }))
    .sort((a, b) => a.line - b.line);
  const elsewhere = untold.filter((each) => each.file !== undefined);
  return { config, problems: distinct([...placed, ...elsewhere]) };
}

function textOf(file: string): string {
  let text;
  try {
    text = readTextFile(file, MAX_CONFIG_BYTES);
  } catch (error) {
    throw new ConfigError([{ file, message: `cannot read it: ${fileFailure(error)}` }]);
  }
  if (text.trim() === '') throw new ConfigError([{ file, message: 'it is empty' }]);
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
