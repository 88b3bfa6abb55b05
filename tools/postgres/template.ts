import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE } from '../system/paths.js';
import { outputOf } from '../system/program.js';
import { Scratch, serverAccount } from '../system/scratch.js';

/** A cached result of initdb, since a copy takes a fraction of the time. */
export async function templateDirectory(bindir: string): Promise<string> {
  const version = await outputOf(join(bindir, 'postgres'), ['--version']);
  const key = createHash('sha256').update(`${bindir} ${version} ${process.getuid?.()}`);
  const template = join(CACHE, `initdb-${key.digest('hex').slice(0, 12)}`);
  if (existsSync(template)) return template;

  const scratch = new Scratch(serverAccount());
  const staged = `${template}.${process.pid}`;
  try {
    const data = join(scratch.path, 'data');
    const flags = ['--username=postgres', '--encoding=UTF8', '--locale=C', '--auth=reject', '-N'];
    await outputOf(join(bindir, 'initdb'), [...flags, data], {
      ...serverAccount(),
      cwd: scratch.path,
      env: { TZ: 'UTC' },
    });
    mkdirSync(CACHE, { recursive: true });
    await copyData(data, staged);
    // Another process may have been quicker.
    if (!existsSync(template)) renameSync(staged, template);
  } finally {
    scratch.remove();
    rmSync(staged, { recursive: true, force: true });
  }
  return template;
}

/** Keeps owner and modes, which PostgreSQL checks and `fs.cp` does not keep. */
export async function copyData(from: string, to: string): Promise<void> {
  await outputOf('cp', ['-Rp', from, to]);
}
