import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { parse } from 'yaml';
import { ConfigError } from './error.js';
import type { Config } from './model.js';
import { configSchema } from './schema/root.js';

export function loadConfig(path: string): Config {
  const keys: unknown = parse(readFileSync(path, 'utf8'), (key, value: unknown) => {
    if (typeof value !== 'string') return value ?? undefined;
    const text = value.replace(/\$\{(\w+)\}/g, (_, name: string) => process.env[name] ?? '');
    return /(^|_)(file|dir)$/.test(String(key)) ? resolve(dirname(path), text) : text;
  });
  return configFromObject(keys);
}

/** Takes the keys as a file would hold them. */
export function configFromObject(keys: unknown): Config {
  const result = configSchema.safeParse(JSON.parse(JSON.stringify(keys)));
  if (result.success) return result.data;
  throw new ConfigError(
    result.error.issues.map(({ path, message }) => ({ key: path.map(String), message })),
  );
}
