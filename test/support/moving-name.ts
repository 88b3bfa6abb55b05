/** A host name whose address a test decides. The proxy's process gets a stand-in for the resolver. */
import { renameSync } from 'node:fs';
import { tempDir } from './cleanup.js';

const NAME = 'db.test';

const resolverReading = (file: string) => `
import dns from 'node:dns/promises';
import { readFile } from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
const { lookup } = dns;
dns.lookup = async (name, options) =>
  name === '${NAME}'
    ? [{ address: await readFile(${JSON.stringify(file)}, 'utf8'), family: 4 }]
    : lookup(name, options);
syncBuiltinESMExports();
`;

export function movingName(address: string) {
  const dir = tempDir();
  const file = dir.write('address', address);
  const moving = {
    name: NAME,
    address,
    /** For `startProxy`. */
    nodeArgs: ['--import', dir.write('resolver.mjs', resolverReading(file))],
    moveTo: (next: string) => renameSync(dir.write('next', (moving.address = next)), file),
  };
  return moving;
}
