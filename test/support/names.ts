import { renameSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { tempDir } from './cleanup.js';

/** The one name that `scriptedName` answers for. */
export const SCRIPTED_NAME = 'scripted.test';

/** Gives a proxy started with `nodeArgs` a resolver whose answer is ours, and waits while there is none. */
export function scriptedName(first = '') {
  const dir = tempDir();
  const file = dir.write('address', first);
  const preload = dir.write(
    'resolver.mjs',
    `import dns from 'node:dns/promises';
     import { readFileSync } from 'node:fs';
     import { syncBuiltinESMExports } from 'node:module';
     import { setTimeout as sleep } from 'node:timers/promises';
     const { lookup } = dns;
     dns.lookup = async (name, options) => {
       if (name !== '${SCRIPTED_NAME}') return lookup(name, options);
       for (;; await sleep(20)) {
         const address = readFileSync(${JSON.stringify(file)}, 'utf8');
         if (address) return [{ address, family: 4 }];
       }
     };
     syncBuiltinESMExports();`,
  );
  return {
    nodeArgs: ['--import', pathToFileURL(preload).href],
    pointAt: (address: string) => renameSync(dir.write('next', address), file),
  };
}
