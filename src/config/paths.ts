import { resolve } from 'node:path';
import { isSocketDirectory } from './address.js';
import type { KeyPath } from './error.js';
import type { Config } from './model.js';
import { childOf, OUTLINE, type Outline } from './outline.js';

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
